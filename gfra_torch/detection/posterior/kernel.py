"""The exact kernel as a module. The windows' back end does its arithmetic."""

from typing import Literal, get_args

from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require, require_choice
from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.backend import Problems
from gfra_torch.ops.pytorch.backend import PyTorch
from gfra_torch.runtime.precision import without_autocast

Form = Literal["auto", "table", "factored"]


class Kernel(BaseModule):
    """The posterior of G in Z = D·G + noise, for independent rows CN(0, γ·I).

    It inverts the W×W matrix C = I + D·diag(γ)·Dᴴ at each AP, never an M×M one.

    Args:
        form: "table" and "factored" are PyTorch's two forms. "auto" leaves it to the back end.

    Example:
        >>> import numpy as np
        >>> import gfra_torch as gfra
        >>> observation = gfra.Observation.from_arrays(np.full((1, 1, 1), 2.0), [[1]], 1.0)
        >>> windows = gfra.Windows.of(observation)
        >>> round(gfra.Kernel()(windows, windows.full(3.0)).mean().real.item(), 6)  # 2·γ/(γ + 1)
        1.5
    """

    def __init__(self, form: Form = "auto") -> None:
        super().__init__()
        require_choice("kernel form", form, get_args(Form))
        self.form = form

    def start(self, windows: Windows) -> tuple[Tensor, ...]:
        """The variances [batch, ap, column] to start from, and then any state to carry."""
        return (windows.full(1.0),)

    def forward(self, windows: Windows, variance: Tensor) -> Posterior:
        """The posterior for prior variances [batch, ap, column]."""
        received = windows.received
        shape = (*received.shape[:2], windows.num_columns)
        require(
            variance.shape == shape,
            f"variances must have shape [batch, ap, column] = {list(shape)}, "
            f"got {list(variance.shape)}",
        )
        variance = variance.to(received.dtype.to_real())
        problems = Problems(windows.dictionary, received, variance, windows.columns, windows.asked)
        backend = windows.backend_for("posterior") if self.form == "auto" else PyTorch(self.form)
        with without_autocast(received.device):
            found = backend.posterior(problems)
        return Posterior(
            variance,
            found.precision,
            found.energy,
            found.solved,
            windows.dictionary,
            columns=windows.columns,
            matched=found.matched,
            unexplained=found.unexplained,
            backend=backend,
        )
