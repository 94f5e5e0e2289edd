"""The exact kernel as a module, which picks the fastest form that suits each call."""

from typing import Literal, get_args

import torch
from torch import Tensor, nn

from gfra_torch.errors import require, require_choice
from gfra_torch.kernel.portable import factored_posterior, table_fits, table_posterior
from gfra_torch.kernel.posterior import Posterior
from gfra_torch.kernel.precision import without_autocast
from gfra_torch.kernel.windows import Windows

Form = Literal["auto", "table", "factored"]


class Kernel(nn.Module):
    """The posterior of G in Z = D·G + noise, for independent rows CN(0, γ·I).

    It inverts the W×W matrix C = I + D·diag(γ)·Dᴴ at each AP, never an M×M one.

    Args:
        form: "table" and "factored" are the two PyTorch forms. "auto" takes the table while it
            fits the work space, and its compiled version on a CPU when no gradient is needed.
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
        dictionary, received = windows.dictionary, windows.received
        shape = (*received.shape[:2], dictionary.matrix.shape[1])
        require(
            variance.shape == shape,
            f"variances must have shape [batch, ap, column] = {list(shape)}, "
            f"got {list(variance.shape)}",
        )
        variance = variance.to(received.dtype.to_real())
        with without_autocast(received.device):
            if self.form == "factored" or (self.form == "auto" and not table_fits(dictionary)):
                return factored_posterior(dictionary, received, variance)
            if self.form == "auto" and can_compile(variance, received, dictionary.matrix):
                # Imported here, so that training and GPU runs never wait for Numba.
                from gfra_torch.kernel.compiled.tuned import tuned_posterior

                return tuned_posterior(dictionary, received, variance)
            return table_posterior(dictionary, received, variance)


def can_compile(*tensors: Tensor) -> bool:
    """Whether compiled loops may stand in for PyTorch: plain CPU tensors that need no gradient."""
    tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not tracked and all(type(t) is Tensor and t.device.type == "cpu" for t in tensors)
