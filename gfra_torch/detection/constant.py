"""The numbers that a fixed algorithm sets and an unfolded one learns."""

import math

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.errors import require_number
from gfra_torch.core.options import NumLayers, checked
from gfra_torch.core.plain import Untyped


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
    #: How many layers before and after those of `raw` are fixed, and their raw value.
    _fixed = 0, 0, 0.0

    @checked
    def __init__(self, value: float, num_layers: NumLayers = 1, below: float | None = None) -> None:
        super().__init__()
        require_number("a constant", value)
        self.below = below
        if below is not None:
            require_number("a bounded constant", value, 0, below, strict=True)
            value = math.log(value / (below - value))
        self.raw = nn.Parameter(torch.full((num_layers,), float(value)), requires_grad=False)

    def learn_only(self, first: int, end: int) -> None:
        """Fix the layers before `first` and from `end` on, whose values can reach no result.

        They stop being parameters. A `state_dict` still has a value for every layer.
        """
        count = len(self.raw)
        first, end = (0, int(first < end)) if count == 1 else (first, min(end, count))
        self._fixed = first, count - end, self.raw[0].item()
        self.raw = nn.Parameter(
            self.raw.data[first:end].clone(), self.raw.requires_grad and first < end
        )

    def learned_part(self, each_layer: Tensor) -> Tensor:
        """The entries of a tensor [layer] that belong to parameters."""
        before, after, _ = self._fixed
        is_whole = each_layer.shape == (before + len(self.raw) + after,)
        return each_layer[before : before + len(self.raw)] if is_whole else each_layer

    def values(self) -> Tensor:
        """[layer]."""
        raw = self._each_layer()
        return raw if self.below is None else self.below * raw.sigmoid()

    def item(self) -> float:
        """The first layer's value, as a number."""
        return float(self.values().tolist()[0])

    def forward(self, layer: int | Tensor = 0) -> Tensor:
        """The layer's value, or those of several. Layers past the last one use the last."""
        values = self.values()
        if not isinstance(layer, Tensor):
            return values[min(layer, len(values) - 1)]
        if len(values) == 1:
            return values[0].expand(layer.shape)
        return values[layer.clamp_max(len(values) - 1)]

    def _each_layer(self) -> Tensor:
        before, after, value = self._fixed
        if not before + after:
            return self.raw
        return nn.functional.pad(self.learned_part(self.raw), (before, after), value=value)

    def _save_to_state_dict(self, destination: Untyped, prefix: str, keep_vars: bool) -> None:
        raw = self._each_layer()
        destination[prefix + "raw"] = raw if keep_vars else raw.detach()

    def _load_from_state_dict(self, state_dict: Untyped, prefix: str, *more: Untyped) -> None:
        if (name := prefix + "raw") in state_dict:
            state_dict[name] = self.learned_part(state_dict[name])
        super()._load_from_state_dict(state_dict, prefix, *more)
