"""The loop that every iterative receiver runs."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map
from torch.utils.checkpoint import checkpoint

from gfra_torch.detection.windows import Windows
from gfra_torch.runtime.precision import with_weights_in

#: A tensor, or tuples of them within tuples, all with the batch first.
State = TypeVar("State")
# Off the CPU, asking which windows have converged stalls the device, so it is asked less often.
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
    """Apply `step(windows, state, layer)` repeatedly, and drop each window once it has converged.

    Args:
        change: [batch], how far each window moved between two checks.
        tolerance: A window stops when its own change is below this; 0 runs every step.
        recompute: The module whose activations are not kept, but made again in the backward pass.

    Returns:
        The last state, and each window's last change; infinite if it was never checked.
    """
    device = windows.received.device
    place = torch.arange(len(windows), device=device)
    finished: list[tuple[Tensor, tuple[State, Tensor]]] = []
    checked = state
    moved = windows.received.real.new_full(place.shape, torch.inf)
    waited = 0
    for layer in range(num_steps):
        state = advanced(step, windows, state, layer, recompute)
        if change is None or (layer + 1) % check_every:
            continue
        now = change(checked, state).detach().to(moved)
        # Some may have converged since the last wait.
        if tolerance and layer - waited >= check_every:
            held = moved < tolerance
            state = _where(held, checked, state)
            now = moved.where(held, now)
        checked = state
        moved = now
        if not tolerance or layer + 1 - waited < steps_per_wait(device):
            continue
        converged = moved < tolerance
        waited = layer + 1
        count = int(converged.sum())
        order = converged.byte().argsort(stable=True)
        if count == len(place):
            break
        if count:
            keep = order[:-count]
            done = order[-count:]
            finished.append((place[done], _select((state, moved), done)))
            place, state, moved = _select((place, state, moved), keep)
            windows = windows.select(keep)
            checked = state
    if not finished:
        return state, moved
    places, states = zip(*finished, (place, (state, moved)), strict=True)
    return _select(tree_map(lambda *parts: torch.cat(parts), *states), torch.cat(places).argsort())


def steps_per_wait(device: torch.device) -> int:
    """Steps between two looks at which windows have converged. No result depends on it."""
    return 1 if device.type == "cpu" else _STEPS_PER_WAIT


def advanced(
    step: Callable[[Windows, State, int], State],
    windows: Windows,
    state: State,
    layer: int,
    module: nn.Module | None,
) -> State:
    """One step. With a module, its activations are made again in the backward pass."""
    if module is None or not torch.is_grad_enabled():
        return step(windows, state, layer)

    def again(windows: Windows, state: State) -> State:
        return with_weights_in(windows.received.dtype, module, lambda: step(windows, state, layer))

    return checkpoint(again, windows, state, use_reentrant=False)


def _where(chosen: Tensor, first: State, second: State) -> State:
    return tree_map(lambda a, b: a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b), first, second)


def _select(state: State, keep: Tensor) -> State:
    return tree_map(lambda values: values[keep], state)
