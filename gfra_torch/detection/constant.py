"""The numbers that a fixed algorithm sets and an unfolded one learns."""

import math

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import plain_numbers, require_count, require_number


class Constant(BaseModule):
    """One scalar for each layer, within its range whatever the optimiser does.

    It starts frozen; `requires_grad_()` makes it trainable.

    Args:
        value: The starting value.
        num_layers: How many values to hold. With 1, all layers share it.
        below: If given, the value stays between 0 and this.

    Example:
        >>> import gfra_torch as gfra
        >>> damping = gfra.Constant(0.5, num_layers=3, below=1.0)
        >>> damping(2).item(), len(damping.values())
        (0.5, 3)
    """

    _holds_scalars = True

    @plain_numbers
    def __init__(self, value: float, num_layers: int = 1, below: float | None = None) -> None:
        super().__init__()
        require_count("num_layers", num_layers)
        require_number("a constant", value)
        self.below = below
        if below is not None:
            require_number("a bounded constant", value, 0, below, strict=True)
            value = math.log(value / (below - value))
        self.raw = nn.Parameter(torch.full((num_layers,), float(value)), requires_grad=False)

    def values(self) -> Tensor:
        """[layer]."""
        return self.raw if self.below is None else self.below * self.raw.sigmoid()

    def item(self) -> float:
        """The first layer's value, as a number."""
        return float(self.values().tolist()[0])

    def forward(self, layer: int | Tensor = 0) -> Tensor:
        """The layer's value, or those of several. Layers past the last one use the last."""
        if isinstance(layer, Tensor):
            values = self.values()
            if len(values) == 1:
                return values[0].expand(layer.shape)
            return values[layer.clamp_max(len(values) - 1)]
        return self.values()[min(layer, len(self.raw) - 1)]
