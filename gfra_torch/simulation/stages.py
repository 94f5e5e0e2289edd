"""A user's own path gain, activity, fading or radio: what it is handed, and what it must return."""

import inspect
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import plain_attributes
from gfra_torch.core.devices import seeded
from gfra_torch.core.errors import InputError, reason, require
from gfra_torch.core.plain import Untyped, fields_of
from gfra_torch.core.tensors import numeric, require_finite
from gfra_torch.io.identity import fingerprint
from gfra_torch.io.own_code import imported, names_own_code

#: What each stage is called with.
ARGUMENTS = {
    "path_gain": ("distance_m", "generator"),
    "activity": ("drop", "generator"),
    "fading": ("drop", "times_s", "generator"),
    "radio": ("samples", "generator"),
}
_AXES = {
    "path_gain": "batch, ap, ue",
    "activity": "batch, ue",
    "fading": "batch, ap, ue, symbol, antenna",
    "radio": "batch, ap, symbol, antenna",
}


@dataclass(frozen=True)
class Drop:
    """Where the APs and the UEs of some windows stand, as an `activity` or a `fading` is told.

    Attributes:
        gains: [batch, ap, ue], linear, without the transmit power.
        ap_positions, ue_positions: [batch, ap or ue, coordinate], in metres. They have a third
            coordinate only if the scenario's ap_positions has heights. None where the gains come
            from elsewhere, such as a table.
        distance_m: [batch, ap, ue], with the APs' height and any wrap-around; None if unknown.
        num_antennas: At each AP.
        slot: In traffic, the number of the slot, from 0 in each run. Otherwise None.

    Example:
        >>> import gfra_torch as gfra
        >>> def western(drop: gfra.Drop, generator):
        ...     return drop.ue_positions[..., 0] < 100
        >>> batch = gfra.Scenario(activity=western).sample(8)
        >>> round(batch.truth.activity_rate, 1)
        0.1
    """

    gains: Tensor
    ap_positions: Tensor | None
    ue_positions: Tensor | None
    distance_m: Tensor | None
    num_antennas: int
    slot: int | None = None


@dataclass(frozen=True)
class Stage:
    """A user's function or module, in place of the built-in stage of this name."""

    name: str
    function: Callable[..., object]

    @classmethod
    def of(cls, name: str, given: Untyped) -> "Stage":
        """From a function, a module, a class that takes no arguments, or module:name for one."""
        if isinstance(given, str) and names_own_code(given):
            given = imported(given)
        require(
            callable(given),
            f"{name} must be a function, a module, or the name of one as mymodule:name, "
            f"got {given!r}",
        )
        try:
            function = given() if isinstance(given, type) else given
            call = function.forward if isinstance(function, nn.Module) else function
            inspect.signature(call).bind(*ARGUMENTS[name])
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} cannot be called as {name}({', '.join(ARGUMENTS[name])}): {reason(error)}"
            ) from error
        return cls(name, function)

    @property
    def is_learned(self) -> bool:
        """Whether it has weights that need gradients."""
        return any(each.requires_grad for each in self._weights().values())

    def digest(self) -> str:
        """Of a module's settings. Its code and what it learns are for a probe to tell."""
        parts = self.function.modules() if isinstance(self.function, nn.Module) else ()
        settings = [plain_attributes(part) | {"training": 0} for part in parts]
        return fingerprint([settings, [w for w in self._weights().values() if not w.requires_grad]])

    def __call__(
        self,
        *arguments: object,
        generator: torch.Generator,
        shape: Sequence[int | tuple[int, ...]],
        call: int = 0,
    ) -> Tensor:
        """Its result on the generator's device, in double precision, and finite.

        Args:
            shape: The result's. A tuple has the sizes that its axis may have.
            call: Tells the calls with one generator apart.
        """
        device = generator.device
        # A stage that forgets its generator, or has dropout, still follows the seed.
        with seeded((generator.initial_seed(), call), device):
            given = self._result([*map(_copied, arguments), generator], device)
        what = f"the result of {self.name}"
        values = _doubled(numeric(what, given, device))
        axes = [each if isinstance(each, tuple) else (each,) for each in shape]
        sizes = ", ".join(" or ".join(map(str, each)) for each in axes)
        require(
            values.ndim == len(axes)
            and all(size in each for size, each in zip(values.shape, axes, strict=True)),
            f"{what} must have shape [{_AXES[self.name]}] = [{sizes}], got {list(values.shape)}",
        )
        require_finite(what, values)
        return values

    def _result(self, arguments: list[object], device: torch.device) -> object:
        try:
            if not isinstance(self.function, nn.Module):
                return self.function(*arguments)
            there = {name: _doubled(each.to(device)) for name, each in self._weights().items()}
            return torch.func.functional_call(self.function, there, tuple(arguments))
        except (TypeError, AttributeError) as error:
            told = fields_of(arguments[0]) if isinstance(arguments[0], Drop) else {}
            lacking = [name for name, value in told.items() if value is None and name != "slot"]
            if not lacking or "NoneType" not in str(error):
                raise
            raise InputError(
                f"{self.name} failed ({reason(error)}); this scenario's gains are not from a drop "
                f"of its own, so it has no {', '.join(lacking)}"
            ) from error

    def _weights(self) -> dict[str, Tensor]:
        if not isinstance(self.function, nn.Module):
            return {}
        return dict(
            itertools.chain(self.function.named_parameters(), self.function.named_buffers())
        )


def _copied(argument: object) -> object:
    """So that a stage may work in place."""
    if isinstance(argument, Drop):
        copies: Untyped = {name: _copied(each) for name, each in fields_of(argument).items()}
        return replace(argument, **copies)
    return argument.clone() if isinstance(argument, Tensor) else argument


def _doubled(values: Tensor) -> Tensor:
    is_exact = not (values.is_floating_point() or values.is_complex())
    return values if is_exact else values.to(torch.promote_types(values.dtype, torch.float64))
