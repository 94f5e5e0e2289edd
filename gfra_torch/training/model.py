"""A network in training: how it is built or loaded, its loss and its optimiser."""

import dataclasses
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Literal, NamedTuple, cast

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.types import LRSchedulerConfigType, OptimizerLRScheduler
from torch import Tensor, nn

from gfra_torch.catalog import RECEIVERS, checkpoint_path, own_module
from gfra_torch.core.devices import seeded
from gfra_torch.core.errors import InputError, require, require_choice, require_number, warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation, has_link
from gfra_torch.core.options import NonNegative, Positive, checks_names
from gfra_torch.core.plain import Untyped, called, plain
from gfra_torch.core.truth import Batch
from gfra_torch.detection.architecture import (
    STEPS,
    Architecture,
    Blueprint,
    Network,
    OwnArchitecture,
)
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import run
from gfra_torch.detection.receiver import Receiver
from gfra_torch.experiments.metrics.tally import channel_errors
from gfra_torch.io.migrations import upgrade_moments
from gfra_torch.io.networks import Description, load_network, rebuilt, unshared
from gfra_torch.io.own_code import names_own_code
from gfra_torch.io.paths import PathLike
from gfra_torch.io.probe import PROBE_WINDOWS
from gfra_torch.runtime.execution import BackendName
from gfra_torch.training.data import data_of
from gfra_torch.training.state_files import SavedModel

# For an algorithm's few constants, and for the weights of perceptrons.
_RATES = {"usual": (0.03, 0.003), "gentle": (0.01, 0.0003)}

_DEFAULT = Architecture()


def starting_network(
    architecture: Architecture,
    pretrained: str | None,
    receiver: str | nn.Module | None,
    steps: dict[str, nn.Module | None],
) -> tuple[Receiver, Blueprint]:
    """The network and what describes it. `UnfoldedModel` has the arguments."""
    require(
        architecture == Architecture()
        or (receiver is None and (pretrained is None or architecture.guarded)),
        f"give architecture or {'receiver' if pretrained is None else 'pretrained'}, not both",
    )
    blueprint: Blueprint = architecture
    if receiver is not None:
        steps = steps | {"receiver": own_receiver(receiver)}
        blueprint = OwnArchitecture()
    if pretrained is None:
        return called(blueprint.build, steps), blueprint
    network, description = load_network(checkpoint_path(pretrained), steps)
    if not architecture.guarded:
        return network, description.architecture
    require(
        description.architecture in (architecture, replace(architecture, guarded=False)),
        f"beside pretrained, architecture may only add guarded to {description.architecture}",
    )
    guarded = replace(description, architecture=architecture)
    return rebuilt(pretrained, guarded, network.state_dict(), unshared(steps)), architecture


def own_receiver(receiver: str | nn.Module) -> nn.Module:
    """The user's instance, or one of the class that they name."""
    if not isinstance(receiver, str):
        return receiver
    require(
        names_own_code(receiver),
        f"receiver must be named as module:Class, got {receiver}; for one of ours, give pretrained",
    )
    return own_module(receiver, {}).train()


def for_training(
    network: Receiver, checkpointing: bool, work_mib: float | None, backend: BackendName
) -> Receiver:
    """The network with the settings that decide its memory and its time."""
    if checkpointing:
        if not isinstance(network, Network):
            raise InputError(f"{type(network).__name__} has no gradient_checkpointing")
        network.gradient_checkpointing = True
    return configured(network, None if backend == "auto" else backend, work_mib)


def named_rate(name: str, blueprint: Blueprint) -> float:
    """The usual or the gentle learning rate for this kind of network."""
    require_choice("learning_rate", name, _RATES)
    return _RATES[name][blueprint.algorithm in ("neural", "own")]


class Start(NamedTuple):
    """The weights that a model began a run with, and their digests."""

    digests: dict[str, str]
    weights: dict[str, Tensor]


@checks_names("model setting")
class UnfoldedModel(LightningModule):
    """An unfolded receiver in training. The loss is detection_weight·cross-entropy + ln NMSE.

    Args:
        architecture: The network.
        fusion: Your own fusion module, in place of the architecture's.
        learning_rate: Adam's, at the start; it falls along a cosine to a fiftieth of that. The
            usual one is 0.03 and the gentle one, for fine-tuning, 0.01. For neural and for your
            own receiver they are 0.003 and 0.0003.
        detection_weight: Of the cross-entropy per UE, over its offsets and silence.
        gradient_checkpointing: Keep one layer's activations at a time, and run each layer twice.
        pretrained: Start from this network, in place of architecture: a shipped one's name, such
            as unfolded-neural, or a checkpoint's path. Only a guarded architecture goes with it.
        offset_weight: Of the part of the cross-entropy that is about a sender's offset.
        loss_floor: If set, ln(cross-entropy + loss_floor) stands in for the cross-entropy, so
            that easy scenarios count as much as hard ones.
        kernel: Your own, like fusion.
        update: Your own, for vb.
        start: Your own, for vb.
        decision: Your own.
        doubt: Your own, for robust.
        adaptation: Your own, for robust.
        receiver: In place of architecture: any module of yours that maps an observation to an
            estimate or to scores, or its name as module:Class. Its scores are trained as log-odds.
        work_mib: The network's work space in MiB, in place of the device's.
        backend: torch, compiled or triton. By default it is compiled on a CPU, and else torch.

    Attributes:
        network: The receiver.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> model = gfra.UnfoldedModel(gfra.Architecture("evidence", num_layers=3))
        >>> model.losses(model.network(batch.observation), batch)["total"].requires_grad
        True
    """

    def __init__(
        self,
        architecture: Architecture = _DEFAULT,
        fusion: nn.Module | None = None,
        learning_rate: float | Literal["usual", "gentle"] = "usual",
        detection_weight: NonNegative = 20.0,
        gradient_checkpointing: bool = False,
        pretrained: str | None = None,
        offset_weight: NonNegative = 1.0,
        loss_floor: Positive | None = None,
        kernel: nn.Module | None = None,
        update: nn.Module | None = None,
        start: nn.Module | None = None,
        decision: nn.Module | None = None,
        doubt: nn.Module | None = None,
        adaptation: nn.Module | None = None,
        receiver: str | nn.Module | None = None,
        work_mib: float | None = None,
        backend: BackendName = "auto",
    ) -> None:
        super().__init__()
        require(isinstance(architecture, Architecture), "architecture must be an Architecture")
        if not isinstance(learning_rate, str):
            require_number("learning_rate", learning_rate, 0, strict=True)
        steps = {
            "kernel": kernel,
            "update": update,
            "fusion": fusion,
            "start": start,
            "decision": decision,
            "doubt": doubt,
            "adaptation": adaptation,
        }
        self._stated = architecture
        self._arguments: dict[str, object] = plain(
            {
                "learning_rate": learning_rate,
                "detection_weight": detection_weight,
                "gradient_checkpointing": gradient_checkpointing,
                "pretrained": pretrained,
                "offset_weight": offset_weight,
                "loss_floor": loss_floor,
                "receiver": receiver,
                "work_mib": work_mib,
                "backend": backend,
            }
            | steps
        )
        network, self.architecture = starting_network(architecture, pretrained, receiver, steps)
        self.network = for_training(network, gradient_checkpointing, work_mib, backend)
        if isinstance(learning_rate, str):
            learning_rate = named_rate(learning_rate, self.architecture)
        self.learning_rate = learning_rate
        self.detection_weight = detection_weight
        self.offset_weight = offset_weight
        self.loss_floor = loss_floor
        self._is_shipped = pretrained in RECEIVERS
        self._starts: dict[Path, Start] = {}
        self._batch_size: int | None = None
        self._probe_windows: Observation | None = None
        self.own_fusion = None if fusion is None else type(fusion).__name__
        advice = "name some constants in trainable"
        advice = advice if receiver is None else "none of the receiver's parameters requires_grad"
        require(self._trained(), f"nothing to train: {advice}")

    def describe(self) -> dict[str, object]:
        """The settings that decide the training, as plain values."""
        return self.architecture.describe() | {"own_fusion": self.own_fusion} | self._options()

    def on_save_checkpoint(self, checkpoint: dict[str, object]) -> None:
        checkpoint["gfra_torch"] = self.describe_network() | {"options": self._options()}

    def on_load_checkpoint(self, checkpoint: dict[str, Untyped]) -> None:
        for optimiser in checkpoint.get("optimizer_states", ()):
            upgrade_moments(optimiser, self, self._trained())

    def describe_network(self) -> dict[str, object]:
        """What a checkpoint holds beside the weights."""
        return Description.of(self.network, self.architecture, self._probe_windows).stored()

    def _options(self) -> dict[str, float | None]:
        return {
            "learning_rate": self.learning_rate,
            "detection_weight": self.detection_weight,
            "offset_weight": self.offset_weight,
            "loss_floor": self.loss_floor,
        }

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        self._batch_size = len(batch) if isinstance(batch, Batch) else None
        if self._probe_windows is None:
            self._keep_for_probe(batch)

    def on_validation_batch_start(
        self, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._batch_size = len(batch) if isinstance(batch, Batch) else None
        if not batch_idx:  # the same windows, whether or not the run was resumed
            self._keep_for_probe(batch)

    def log(self, name: str, value: Untyped, *more: Untyped, **named: Untyped) -> None:
        """Lightning's, which would warn that it had to guess the batch's size."""
        if named.get("batch_size") is None and not (self._trainer and self._trainer.testing):
            named["batch_size"] = self._batch_size
        super().log(name, value, *more, **named)

    def _keep_for_probe(self, batch: object) -> None:
        """A user's steps may fit only the sizes that they are trained on."""
        if isinstance(batch, Batch):
            self._probe_windows = batch.observation[:PROBE_WINDOWS]

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: PathLike | IO[bytes],
        map_location: object = None,
        *unused: object,
        **given: object,
    ) -> "UnfoldedModel":
        """The model that Lightning or `gfra.train` saved. Pass any steps of your own by name."""
        unread = "hparams_file", "strict", "weights_only", "architecture"
        arguments = {name: value for name, value in given.items() if name not in unread}
        saved = SavedModel.read(checkpoint_path)
        stated = cast(Architecture | None, given.get("architecture"))
        description = saved.description
        if description is None:
            fusion = given.get("fusion")
            own = {} if fusion is None else {"fusion": type(fusion).__name__}
            description = Description(dataclasses.replace(stated or _DEFAULT, any_array=False), own)
        architecture = description.architecture
        require(
            architecture.describe() == (stated or architecture).describe(),
            f"{checkpoint_path} holds another architecture: {architecture}",
        )
        if isinstance(own_class := arguments.get("receiver"), str):
            arguments["receiver"] = own_receiver(own_class)
        names = STEPS[architecture.algorithm]
        steps = unshared({name: cast(nn.Module | None, arguments.get(name)) for name in names})
        weights = {
            k.removeprefix("network."): v
            for k, v in saved.weights.items()
            if k.startswith("network.")
        }
        network = rebuilt(checkpoint_path, description, weights, steps)
        built = architecture if isinstance(architecture, Architecture) else _DEFAULT
        model = called(partial(cls, built), {**saved.options, **arguments, **steps})
        checkpointing = bool(arguments.get("gradient_checkpointing"))
        work_mib = cast(float, arguments.get("work_mib"))
        backend = cast(BackendName, arguments.get("backend", "auto"))
        model.network = for_training(network, checkpointing, work_mib, backend)
        model._arguments["pretrained"] = "<UnfoldedModel>"  # no setting starts from these weights
        model.on_load_checkpoint(saved.checkpoint)
        model.load_state_dict(saved.weights)
        return model.to(map_location) if isinstance(map_location, str | torch.device) else model

    def losses(self, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        """The total and its two terms. What the truth lacks of offsets or channels adds nothing."""
        active, observation = batch.truth.active, batch.observation
        if estimate.has_offsets:
            by_ue = observation.codebook.per_ue(estimate.column_score)
            choice = batch.truth.offset + 1
        else:
            by_ue, choice = estimate.score[..., None], active.long()
        logits = nn.functional.pad(by_ue, (1, 0))  # silence has log-odds 0
        surprise = -logits.log_softmax(-1).gather(-1, choice[..., None])[..., 0]
        score = by_ue.logsumexp(-1)
        activity = nn.functional.softplus(score.where(~active, -score))
        if self.offset_weight != 1:
            surprise = activity.lerp(surprise, self.offset_weight)
        surprise = surprise.where(active == (choice > 0), activity)
        snr = batch.truth.snr if batch.truth.snr.numel() else observation.snr
        cross_entropy = (surprise if snr is None else surprise * has_link(snr, observation)).mean()
        # Adding the noise's unit keeps the term finite in a batch where nobody sends.
        error, energy = (values.sum() + 1 for values in channel_errors(estimate, batch))
        log_nmse = (error / energy).log()
        detection = (
            cross_entropy if self.loss_floor is None else (cross_entropy + self.loss_floor).log()
        )
        total = self.detection_weight * detection + log_nmse
        return {"total": total, "cross_entropy": cross_entropy, "log_nmse": log_nmse}

    def training_step(self, batch: Batch, index: int) -> Tensor:
        # A step with dropout draws the same numbers whether or not the run was resumed.
        data = None if self._trainer is None else data_of(self._trainer)
        seed = 0 if data is None else data.seed
        with seeded((seed, self.global_rank, self.current_epoch, index), self.device):
            losses = self.losses(run(self.network, batch.observation), batch)
        if torch.is_grad_enabled() and not losses["total"].requires_grad:
            warn("the loss depends on no trainable weight, so nothing is learned")
        self.log_dict({f"loss_train/{k}": v for k, v in losses.items()}, batch_size=1)
        # DDP waits for every parameter's gradient, and a shallow network may not reach them all.
        return losses["total"] + 0 * sum(parameter.sum().real for parameter in self._trained())

    def validation_step(self, batch: Batch, index: int) -> dict[str, Estimate]:
        if self._probe_windows is None:  # a subclass has taken both hooks
            self._keep_for_probe(batch)
        estimate = run(self.network, batch.observation)
        named = {f"loss_validation/{k}": v for k, v in self.losses(estimate, batch).items()}
        self.log_dict(named, batch_size=1, sync_dist=True, logger=False)
        return {"estimate": estimate}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self._trained() if p.grad is not None]
        scaled = self.trainer.precision == "16-mixed"  # its scaler skips such steps by design
        require(
            scaled or not gradients or torch.stack([g.isfinite().all() for g in gradients]).all(),
            f"a gradient became NaN or infinite at step {self.global_step}; lower learning_rate, "
            "in another folder, or check your fusion where a link's gain is 0. Saved checkpoints "
            "are intact",
        )

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimiser = torch.optim.Adam(self._trained(), self.learning_rate, betas=(0.9, 0.98))

        def factor(step: int) -> float:
            # Not asked at step 0: it would start the loader before a resumed run knows its epoch.
            share = min(1, step / planned_steps(self.trainer)) if step else 0
            return 0.02 + 0.49 * (1 + math.cos(math.pi * share))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        stepped: LRSchedulerConfigType = {"scheduler": schedule, "interval": "step"}
        return cast(OptimizerLRScheduler, ([optimiser], [stepped]))

    def _trained(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]


def planned_steps(trainer: Trainer) -> float:
    """The learning rate's horizon. `max_steps` and `max_time` only stop a run on its way there."""
    if trainer.max_epochs is None or trainer.max_epochs == -1:
        return math.inf if trainer.max_steps == -1 else trainer.max_steps
    return trainer.max_epochs * math.ceil(
        trainer.num_training_batches / trainer.accumulate_grad_batches
    )
