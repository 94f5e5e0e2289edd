"""The loss and the optimiser."""

import dataclasses
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from gfra_torch.data import Batch, Estimate
from gfra_torch.errors import checks_names, require, require_number
from gfra_torch.metrics.tally import channel_errors
from gfra_torch.receivers.unfolded import Architecture

_DEFAULT = Architecture()


@checks_names("model setting")
class UnfoldedModel(LightningModule):
    """An unfolded receiver in training. The loss is detection_weight·cross-entropy + ln NMSE.

    Args:
        architecture: The network.
        fusion: Your own fusion module, in place of the architecture's.
        learning_rate: Adam's, at the start; it falls along a cosine to a fiftieth of that.
        detection_weight: Of the cross-entropy per UE, over its offsets and silence.
        gradient_checkpointing: Keep one layer's activations at a time, and run each layer twice.

    Attributes:
        network: The receiver.
    """

    def __init__(
        self,
        architecture: Architecture = _DEFAULT,
        fusion: nn.Module | None = None,
        learning_rate: float = 0.03,
        detection_weight: float = 20.0,
        gradient_checkpointing: bool = False,
    ) -> None:
        super().__init__()
        require_number("learning_rate", learning_rate, 0, strict=True)
        require_number("detection_weight", detection_weight, 0)
        self.architecture, self.learning_rate = architecture, learning_rate
        self.detection_weight = detection_weight
        self.own_fusion = None if fusion is None else type(fusion).__name__
        self.network = architecture.build(fusion, gradient_checkpointing)
        require(self._trained(), "nothing to train: name some constants in trainable")

    def describe(self) -> dict[str, Any]:
        """All that decides the training, as plain values."""
        names = "own_fusion", "learning_rate", "detection_weight"
        return dataclasses.asdict(self.architecture) | {n: getattr(self, n) for n in names}

    def losses(self, estimate: Estimate, batch: Batch) -> dict[str, Tensor]:
        """The total and its two terms."""
        by_ue = batch.observation.codebook.per_ue(estimate.column_score)
        logits = nn.functional.pad(by_ue, (1, 0))  # silence has log-odds 0
        surprise = -logits.log_softmax(-1).gather(-1, batch.truth.offset[..., None] + 1)[..., 0]
        cross_entropy = (surprise * (batch.truth.snr.amax(1) > 0)).mean()
        # Adding the noise's unit keeps the term finite in a batch where nobody sends.
        error, energy = (values.sum() + 1 for values in channel_errors(estimate.mean, batch))
        log_nmse = (error / energy).log()
        total = self.detection_weight * cross_entropy + log_nmse
        return {"total": total, "cross_entropy": cross_entropy, "log_nmse": log_nmse}

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses = self.losses(self.network(batch.observation), batch)
        self.log_dict({f"loss_train/{k}": v for k, v in losses.items()}, batch_size=1)
        # DDP waits for every parameter's gradient, and a shallow network may not reach them all.
        return losses["total"] + 0 * sum(parameter.sum() for parameter in self._trained())

    def validation_step(self, batch: Batch, index: int) -> dict[str, Any]:
        estimate = self.network(batch.observation)
        named = {f"loss_validation/{k}": v for k, v in self.losses(estimate, batch).items()}
        self.log_dict(named, batch_size=1, sync_dist=True, logger=False)
        return {"estimate": estimate}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self._trained() if p.grad is not None]
        scaled = self.trainer.precision == "16-mixed"  # its scaler skips such steps by design
        require(
            scaled or all(gradient.isfinite().all() for gradient in gradients),
            f"a gradient became NaN or infinite at step {self.global_step}; lower learning_rate, "
            "or check your fusion where a link's gain is 0. Saved checkpoints are intact",
        )

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self._trained(), self.learning_rate, betas=(0.9, 0.98))

        def factor(step: int) -> float:
            # Not asked at step 0: it would start the loader before a resumed run knows its epoch.
            share = min(1, step / self.trainer.estimated_stepping_batches) if step else 0
            return 0.02 + 0.49 * (1 + math.cos(math.pi * share))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def _trained(self) -> list[nn.Parameter]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]
