"""The probe in a checkpoint of a network that has a user's own steps."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from gfra_torch.core import probe
from gfra_torch.core.base_module import copied
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import InputError, reason, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import fields_of
from gfra_torch.core.probe import PROBE_WINDOWS, Verdict
from gfra_torch.core.waveforms.stated import GRID, grid_of, grid_scalars
from gfra_torch.detection.architecture import Architecture, Blueprint
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import run

_OPTIONAL = ("snr", "links", "extra_noise", "activity_probability", "known_offset")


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
        arrays["answer"] = probe.record(_probe_of(network, stored))
    except Exception:  # a user's code may fail in any way on what it was not written for
        return {}
    try:
        arrays["control"] = probe.record(_probe_of(_control(architecture), stored))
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
        verdict = probe.compare(arrays["answer"], _probe_of(network, observation))
    except Exception as error:  # the saved network did not fail
        raise InputError(f"{refusal} fails on the saved windows ({reason(error)})") from error
    if verdict is Verdict.UNSURE:
        warn(f"the network in {source} gives random or erratic scores, {taken}")
    elif verdict is Verdict.OTHER:
        control = probe.compare(arrays["control"], _probe_of(_control(architecture), observation))
        if control is not Verdict.OTHER:
            raise InputError(f"{refusal} gives other scores on the saved windows")
        warn(f"the built-in steps have changed since {source} was saved, {taken}")


def _control(architecture: Blueprint) -> nn.Module:
    """Built-in steps alone. Beside a whole receiver, those that it is likeliest to have used."""
    built_in = (
        architecture if isinstance(architecture, Architecture) else Architecture("evidence", 2)
    )
    return built_in.assembled()


def _probe_of(network: nn.Module, observation: Observation) -> probe.Ask:
    twin = configured(copied(network), "torch").cpu().eval()
    return lambda way: probe.answer_of(run(twin, probe.nudged(observation, way)))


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
