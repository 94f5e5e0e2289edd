"""Knowing saved work by what it does: a few windows, and the answer that it gave to them."""

import dataclasses
from collections.abc import Callable
from enum import Enum

import torch
from torch import Tensor

from gfra_torch.core.devices import random_state_kept
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power

PROBE_WINDOWS = 3
#: Gives the answer to the probe's windows, once they are `nudged` in the way of this number.
Ask = Callable[[int], Tensor]
_TOLERANCE = 1e-3
# Well above single precision's rounding, and far below any change that matters.
_NUDGE = 1e-5
_WAYS = (1, -1, 2, -2)
# A window whose answer a nudge moves by this share tells nothing.
_ERRATIC = 0.1


class Verdict(Enum):
    """How an answer compares with the saved one."""

    SAME = "same"
    OTHER = "other"
    UNSURE = "unsure"


def answer_of(estimate: Estimate) -> Tensor:
    """[window, number]: the scores, the decisions, and a summary of each AP's channels."""
    mean = estimate.mean.to(torch.complex128)
    parts = [
        estimate.score,
        estimate.column_score,
        estimate.active,
        estimate.offset,
        power(mean).sum((2, 3)).log1p(),
        torch.view_as_real(mean.sum((2, 3))),
    ]
    if isinstance(estimate, Delivery):
        parts += [estimate.delivered, estimate.payload.sum(-1)]
    return torch.cat([part.detach().cpu().flatten(1).float() for part in parts], 1)


def nudged(observation: Observation, way: int) -> Observation:
    """The samples, changed by a little more than rounding would. Way 0 changes nothing."""
    return dataclasses.replace(observation, received=nudged_samples(observation.received, way))


def nudged_samples(received: Tensor, way: int) -> Tensor:
    """The same for any samples."""
    place = torch.arange(received.numel(), device=received.device).view_as(received)
    return received * (1 + _NUDGE * (way * place).sin())


def record(ask: Ask) -> Tensor:
    """The answer to save. It is empty if it changes from one call to the next."""
    with torch.no_grad(), random_state_kept():
        answer = ask(0)
        return answer if _agree(answer, ask(0)) else answer[:0]


def compare(saved: Tensor, ask: Ask) -> Verdict:
    """Whether `ask` gives the saved answer, within what rounding can do.

    Another machine rounds differently, and a loop may then stop one round later. So where the
    answers differ, each window may be off by as much as nudging its samples moves it.
    """
    if not saved.numel():
        return Verdict.UNSURE
    with torch.no_grad(), random_state_kept():
        answer = ask(0)
        if _agree(saved, answer):
            return Verdict.SAME
        others = [ask(way) for way in _WAYS]
        if any(other.shape != saved.shape for other in (answer, *others)):
            return Verdict.OTHER
        if not _agree(answer, ask(0)):  # it has become random
            return Verdict.OTHER
    slack = 2 * torch.stack([_distance(answer, other) for other in others]).amax(0)
    telling = slack < _ERRATIC
    if not telling.any():
        return Verdict.UNSURE
    close = _distance(saved, answer) <= _TOLERANCE + slack
    return Verdict.SAME if close[telling].all() else Verdict.OTHER


def _distance(first: Tensor, second: Tensor) -> Tensor:
    """[window]: the largest difference, relative to one plus the value."""
    return ((first - second).abs() / (1 + first.abs())).amax(1)


def _agree(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and bool((_distance(first, second) <= _TOLERANCE).all())
