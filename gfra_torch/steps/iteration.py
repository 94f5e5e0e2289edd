"""The loop that every iterative receiver runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gfra_torch.kernel.windows import Windows

#: A named tuple of tensors, batch first.
State = TypeVar("State", bound=Any)


def iterate(
    step: Callable[[Windows, State, int], State],
    windows: Windows,
    state: State,
    num_steps: int,
    change: Callable[[State, State], Tensor] | None = None,
    tolerance: float = 0.0,
    check_every: int = 1,
    recompute: bool = False,
) -> State:
    """Apply `step(windows, state, layer)` repeatedly, and drop each window once it has settled.

    Args:
        change: [batch], how far each window moved between two checks.
        tolerance: A window stops when its own change is below this; 0 runs every step.
        recompute: Keep no activations for the backward pass, and run each step again instead.
    """
    place = torch.arange(len(windows), device=windows.received.device)
    finished: list[tuple[Tensor, State]] = []
    checked = state
    for layer in range(num_steps):
        if recompute and torch.is_grad_enabled():
            state = checkpoint(step, windows, state, layer, use_reentrant=False)
        else:
            state = step(windows, state, layer)
        if change is None or not tolerance or (layer + 1) % check_every:
            continue
        settled = change(checked, state) < tolerance
        if settled.all():
            break
        if settled.any():
            finished.append((place[settled], _select(state, settled)))
            keep = (~settled).nonzero()[:, 0]
            place, state, windows = place[keep], _select(state, keep), windows.select(keep)
        checked = state
    if not finished:
        return state
    places, states = zip(*finished, (place, state), strict=True)
    return _select(_map(lambda *parts: torch.cat(parts), *states), torch.cat(places).argsort())


def _select(state: State, keep: Tensor) -> State:
    return _map(lambda values: values[keep], state)


def _map(function: Callable[..., Tensor], *states: Any) -> Any:
    if isinstance(states[0], Tensor):
        return function(*states)
    fields = [_map(function, *parts) for parts in zip(*states, strict=True)]
    return states[0]._make(fields) if hasattr(states[0], "_make") else tuple(fields)
