"""Validation beside the references, written to TensorBoard."""

import copy
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from operator import add
from statistics import fmean
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from gfra_torch.catalog import receiver
from gfra_torch.data import Batch, Estimate
from gfra_torch.metrics.rates import summarise
from gfra_torch.metrics.tally import Tally
from gfra_torch.receivers.base import Receiver, run
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.training import pictures

_REFERENCES = ("vb", "mmse-genie")
_CHARTS = {
    "miss_rate": "misses",
    "false_alarm_rate": "false_alarms",
    "common_miss_rate": "misses_at_0.1_percent_false_alarms",
    "nmse_db": "nmse_db",
}
# NMSE by layer runs the network once for each depth, so it uses few depths and few batches.
_MAX_DEPTHS, _DEPTH_BATCHES = 12, 2


class Monitor(Callback):
    """Logs rates, NMSE, learned values, pictures and hyperparameters after each validation."""

    def __init__(self, board: TensorBoardLogger) -> None:
        self.board = board
        # As runs of their own, the references appear in the network's charts, in their own colours.
        self.references = {
            name: TensorBoardLogger(board.log_dir, name, version="") for name in _REFERENCES
        }
        self.tallies: dict[str, list[Tally]] = defaultdict(list)
        self.by_depth: dict[int, list[Tally]] = defaultdict(list)
        self._introduced = False

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.tallies["network"].clear()
        self.by_depth.clear()

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not trainer.is_global_zero:
            return
        self.tallies["network"].append(Tally.of(outputs["estimate"], batch))
        for name in _REFERENCES:
            if len(self.tallies[name]) <= batch_idx:  # the windows never change
                estimate = run(receiver(name).to(pl_module.device), batch.observation, batch.truth)
                self.tallies[name].append(Tally.of(estimate, batch))
        if batch_idx < _DEPTH_BATCHES:
            for depth, estimate in _at_each_depth(pl_module.network, batch):
                self.by_depth[depth].append(Tally.of(estimate, batch))

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.is_global_zero:
            return
        step, network = trainer.global_step, pl_module.network
        scalars = {k: float(v) for k, v in trainer.callback_metrics.items() if "validation" in k}
        if not self._introduced:
            self._introduce(trainer, pl_module, scalars)
        rates = self._rates("network")
        scalars |= rates
        summary = ", ".join(f"{k.split('/')[1]} {v:.4g}" for k, v in rates.items())
        pl_module.print(f"step {step}: loss {scalars['loss_validation/total']:.4g}, {summary}")
        for name, board in self.references.items():
            board.log_metrics(self._rates(name), step)
            board.experiment.flush()
        by_depth = {depth: _mean_nmse_db(tallies) for depth, tallies in self.by_depth.items()}
        scalars |= {f"nmse_db_by_layer/{depth:02d}": value for depth, value in by_depth.items()}
        for name, values in pictures.learned_values(network).items():
            scalars |= {f"value_{name}/{layer + 1:02d}": v for layer, v in enumerate(values)}
        scalars = {name: value for name, value in scalars.items() if value is not None}
        self.board.log_metrics(scalars, step)

        floors = {name: _mean_nmse_db(self.tallies[name][:_DEPTH_BATCHES]) for name in _REFERENCES}
        drawn = {
            "roc": pictures.roc_picture(
                {name: reduce(add, self.tallies[name]) for name in ("network", "vb")}
            ),
            "fusion_weights": pictures.fusion_picture(network.fusion),
            "nmse_by_layer": pictures.layers_picture(by_depth, floors),
        }
        for name, figure in drawn.items():
            self.board.experiment.add_figure(f"pictures/{name}", figure, step, close=False)
        self.board.experiment.flush()

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        for board in self.references.values():
            board.experiment.close()

    def _rates(self, name: str) -> dict[str, float]:
        row = summarise(reduce(add, self.tallies[name]), 1e-3, detects=name != "mmse-genie")
        row["nmse_db"] = _mean_nmse_db(self.tallies[name])
        return {
            f"validation/{tag}": row[key] for key, tag in _CHARTS.items() if row[key] is not None
        }

    def _introduce(self, trainer: Any, model: Any, losses: dict[str, float]) -> None:
        """Log the hyperparameters, and charts that lay the layers side by side."""
        data, paper = trainer.datamodule.describe(), Scenario().describe()
        data["scenario"] = {k: v for k, v in data["scenario"].items() if v != paper.get(k)}
        settings = model.describe() | data | {"max_epochs": trainer.max_epochs}
        plain = {k: json.dumps(v) if isinstance(v, dict | list) else v for k, v in settings.items()}
        self.board.log_hyperparams(plain, losses, trainer.global_step)
        charts = {"dB": ["Multiline", ["^nmse_db_by_layer/"]]}
        layers = {
            n: ["Multiline", [f"^value_{n}/"]] for n in pictures.learned_values(model.network)
        }
        self.board.experiment.add_custom_scalars(
            {"NMSE by layer": charts, "Learned values": layers}
        )
        self._introduced = True


def _mean_nmse_db(tallies: list[Tally]) -> Any:
    """The mean of the batches' NMSE in dB. Pooled, the strongest scenario would hide the rest."""
    values = [summarise(tally, 1e-3)["nmse_db"] for tally in tallies]
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _at_each_depth(network: Receiver, batch: Batch) -> Iterator[tuple[int, Estimate]]:
    """The estimate of the network cut off after each layer; of a deep one, after every few."""
    cut: Any = copy.copy(network)
    full = cut.num_iterations
    for depth in range(full, 0, -math.ceil(full / _MAX_DEPTHS))[::-1]:
        cut.num_iterations = depth
        yield depth, cut(batch.observation)
