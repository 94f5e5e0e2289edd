"""The exact kernel as a module, which picks the fastest form that suits each call."""

from typing import Literal, get_args

from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.estimate import Compiled
from gfra_torch.detection.posterior.gaussian import Posterior
from gfra_torch.detection.posterior.portable import factored_posterior, table_fits, table_posterior
from gfra_torch.detection.posterior.square_root import square_root_posterior
from gfra_torch.detection.windows import Windows
from gfra_torch.runtime.precision import without_autocast

Form = Literal["auto", "table", "factored"]


class Kernel(BaseModule, builtin=True):
    """The posterior of G in Z = D·G + noise, for independent rows CN(0, γ·I).

    It inverts the W×W matrix C = I + D·diag(γ)·Dᴴ at each AP, never an M×M one.

    Args:
        form: "table" and "factored" are the two PyTorch forms. "auto" takes the table while it
            fits the work space, and its compiled version on a CPU when no gradient is needed.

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
        dictionary = windows.dictionary
        received = windows.received
        columns = windows.columns
        shape = (*received.shape[:2], windows.num_columns)
        require(
            variance.shape == shape,
            f"variances must have shape [batch, ap, column] = {list(shape)}, "
            f"got {list(variance.shape)}",
        )
        variance = variance.to(received.dtype.to_real())

        def compiled() -> Posterior:
            from gfra_torch.ops.numba.tuned import tuned_posterior

            return tuned_posterior(windows.backend, dictionary, received, variance, columns)

        with without_autocast(received.device):
            if windows.loud:
                return square_root_posterior(dictionary, received, variance, columns)
            fits = columns is not None or table_fits(dictionary)
            obstacle = None if fits else "the kernel's table would not fit the work space"
            if self.form != "auto":
                obstacle = f"the kernel's form is {self.form}"
            tensors = variance, received, dictionary.matrix
            if posterior := windows.backend.run(Compiled.KERNEL, compiled, tensors, obstacle):
                return posterior
            if columns is None and (self.form == "table" or (self.form == "auto" and fits)):
                return table_posterior(dictionary, received, variance)
            return factored_posterior(dictionary, received, variance, columns)
