"""Knowing saved work by what it does: a few windows, and the answer that it gave to them."""

import dataclasses
from collections.abc import Callable, Mapping
from enum import Enum

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import copied
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.devices import random_state_kept
from gfra_torch.core.errors import InputError, reason, warn
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import fields_of
from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.stated import GRID, grid_of, grid_scalars
from gfra_torch.detection.architecture import Architecture, Blueprint
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import run

PROBE_WINDOWS = 3
#: Gives the answer to the probe's windows, once they are `nudged` in the way of this number.
Ask = Callable[[int], Tensor]
_TOLERANCE = 1e-3
# Well above single precision's rounding, and far below any change that matters.
_NUDGE = 1e-5
_WAYS = (1, -1, 2, -2)
# A window whose answer a nudge moves by this share tells nothing.
_ERRATIC = 0.1

_OPTIONAL = ("snr", "links", "extra_noise", "activity_probability", "known_offset")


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


def make_probe(
    network: nn.Module, architecture: Blueprint, observation: Observation
) -> dict[str, Tensor]:
    """A few windows, the network's answer, and as a control that of the built-in steps.

    It is empty if the network needs more of its windows than a file holds, such as a waveform.
    """
    some = observation[:PROBE_WINDOWS].detach().cpu()
    book = some.codebook
    arrays = {
        "received": torch.view_as_real(some.received),
        "noise_power": some.noise_power,
        "pilots": torch.view_as_real(book.pilots.detach()),
        "pilot_lengths": book.pilot_lengths,
        "offset_bits": torch.tensor([book.offset_bits]),
    }
    arrays |= {k: v for k, v in fields_of(some).items() if k in _OPTIONAL and isinstance(v, Tensor)}
    if grid := grid_scalars(book.waveform):
        arrays["grid"] = torch.tensor([grid[name] for name in GRID], dtype=torch.float64)
    stored = _observation(arrays)
    try:
        arrays["answer"] = record(_probe_of(network, stored))
    except Exception:  # a user's code may fail in any way on what it was not written for
        return {}
    try:
        arrays["control"] = record(_probe_of(_control(architecture), stored))
    except InputError:  # only the user's steps can run on these windows
        arrays["control"] = arrays["answer"][:0]
    return {name: values.contiguous().clone() for name, values in arrays.items()}


def require_same_answer(
    source: object,
    steps: str,
    network: nn.Module,
    architecture: Blueprint,
    arrays: Mapping[str, Tensor],
) -> None:
    """Refuse a network whose own `steps` answer the probe differently; warn where unsure."""
    taken = f"so your {steps} is taken to be the one that it was trained with"
    if not arrays:
        warn(f"{source} holds no probe, {taken}")
        return
    observation = _observation(arrays)
    refusal = f"{source} was trained with another {steps}: this one"
    try:
        verdict = compare(arrays["answer"], _probe_of(network, observation))
    except Exception as error:  # the saved network did not fail
        raise InputError(f"{refusal} fails on the saved windows ({reason(error)})") from error
    if verdict is Verdict.UNSURE:
        warn(f"the network in {source} gives random or erratic scores, {taken}")
    elif verdict is Verdict.OTHER:
        control = compare(arrays["control"], _probe_of(_control(architecture), observation))
        if control is not Verdict.OTHER:
            raise InputError(f"{refusal} gives other scores on the saved windows")
        warn(f"the built-in steps have changed since {source} was saved, {taken}")


def _control(architecture: Blueprint) -> nn.Module:
    """Built-in steps alone. Beside a whole receiver, those that it is likeliest to have used."""
    built_in = (
        architecture if isinstance(architecture, Architecture) else Architecture("evidence", 2)
    )
    return built_in.assembled()


def _probe_of(network: nn.Module, observation: Observation) -> Ask:
    twin = configured(copied(network), "torch").cpu().eval()
    return lambda way: answer_of(run(twin, nudged(observation, way)))


def _observation(arrays: Mapping[str, Tensor]) -> Observation:
    received = torch.view_as_complex(arrays["received"].contiguous())
    pilots = torch.view_as_complex(arrays["pilots"].contiguous())
    grid = grid_of(*arrays["grid"].tolist()) if "grid" in arrays else None
    return Observation(
        received=received,
        codebook=Codebook(
            pilots, received.shape[2], arrays["pilot_lengths"], bool(arrays["offset_bits"]), grid
        ),
        noise_power=arrays["noise_power"],
        packet_format=None,
        **{name: arrays.get(name) for name in _OPTIONAL},
    )
