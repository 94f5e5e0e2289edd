"""The loop that every iterative receiver runs."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from gfra_torch.kernel.precision import weights_in
from gfra_torch.kernel.windows import Windows
from gfra_torch.steps.constant import Constant

#: A named tuple of tensors, batch first.
State = TypeVar("State", bound=Any)
# Off the CPU, asking which windows have settled stalls the device, so it is asked less often.
_STEPS_PER_WAIT = 8


def iterate(
    step: Callable[[Windows, State, int], State],
    windows: Windows,
    state: State,
    num_steps: int,
    change: Callable[[State, State], Tensor] | None = None,
    tolerance: float = 0.0,
    check_every: int = 1,
    recompute: nn.Module | None = None,
) -> tuple[State, Tensor]:
    """Apply `step(windows, state, layer)` repeatedly, and drop each window once it has settled.

    Args:
        change: [batch], how far each window moved between two checks.
        tolerance: A window stops when its own change is below this; 0 runs every step.
        recompute: The module whose activations are not kept, but made again in the backward pass.

    Returns:
        The last state, and each window's last change; infinite if it was never checked.
    """
    device = windows.received.device
    place = torch.arange(len(windows), device=device)
    finished: list[tuple[Tensor, Any]] = []
    checked, moved, waited = state, windows.received.real.new_full(place.shape, torch.inf), 0
    for layer in range(num_steps):
        state = _advanced(step, windows, state, layer, recompute)
        if change is None or (layer + 1) % check_every:
            continue
        now = change(checked, state).detach().to(moved)
        if tolerance and layer - waited >= check_every:  # some may have settled since the last wait
            held = moved < tolerance
            state, now = _where(held, checked, state), moved.where(held, now)
        checked, moved = state, now
        if not tolerance or layer + 1 - waited < steps_per_wait(device):
            continue
        settled, waited = moved < tolerance, layer + 1
        count, order = int(settled.sum()), settled.byte().argsort(stable=True)
        if count == len(place):
            break
        if count:
            keep, done = order[:-count], order[-count:]
            finished.append((place[done], _select((state, moved), done)))
            (place, state, moved), windows = (
                _select((place, state, moved), keep),
                windows.select(keep),
            )
            checked = state
    if not finished:
        return state, moved
    places, states = zip(*finished, (place, (state, moved)), strict=True)
    return _select(_map(lambda *parts: torch.cat(parts), *states), torch.cat(places).argsort())


def steps_per_wait(device: torch.device) -> int:
    """Steps between two looks at which windows have settled. No result depends on it."""
    return 1 if device.type == "cpu" else _STEPS_PER_WAIT


def own_weights(module: nn.Module) -> list[nn.Module]:
    """The parts whose weights must follow the windows' precision. Scalars need not."""
    return [
        part
        for part in module.modules()
        if not isinstance(part, Constant) and (part._parameters or part._buffers)
    ]


def _advanced(
    step: Any, windows: Windows, state: State, layer: int, module: nn.Module | None
) -> State:
    if module is None or not torch.is_grad_enabled():
        return step(windows, state, layer)

    def contexts() -> tuple[Any, Any]:
        return nullcontext(), weights_in(windows.received.dtype, own_weights(module))

    return checkpoint(step, windows, state, layer, use_reentrant=False, context_fn=contexts)


def _where(chosen: Tensor, first: State, second: State) -> State:
    return _map(lambda a, b: a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b), first, second)


def _select(state: Any, keep: Tensor) -> Any:
    return _map(lambda values: values[keep], state)


def _map(function: Callable[..., Tensor], *states: Any) -> Any:
    if isinstance(states[0], Tensor):
        return function(*states)
    fields = [_map(function, *parts) for parts in zip(*states, strict=True)]
    return states[0]._make(fields) if hasattr(states[0], "_make") else tuple(fields)
