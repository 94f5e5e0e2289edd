"""Each feature as a change to one tiny set-up, so that any of them can be tried together."""

import dataclasses
import functools
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import scipy.io
import torch

import gfra_torch as gfra
from gfra_torch.io.recordings.truth_file import write_recording

NUM_UES = 12
BASE = {
    "num_aps": 4,
    "num_ues": NUM_UES,
    "num_active": 2,
    "window_length": 12,
    "min_pilot_length": 10,
    "max_pilot_length": 12,
    "area_side_m": 300.0,
    "deployment_seed": 0,
    "pilot_seed": 0,
}
_PLANNED = ("area_side_m", "deployment_seed", "pilot_seed", "min_pilot_length", "max_pilot_length")


@dataclass(frozen=True)
class Feature:
    """Settings of the scenario and of the receiver, and what else is done on the way."""

    words: str  # a pattern by which a message names it
    scenario: tuple = ()
    entry: tuple = ()
    step: str = ""


def feature(words, scenario=(), step="", **entry):
    return Feature(words, tuple(dict(scenario).items()), tuple(entry.items()), step)


def _drifting(drop, times_s, generator):
    shape = *drop.gains.shape, 1, drop.num_antennas
    start = torch.randn(shape, dtype=torch.complex128, generator=generator)
    return start * (200j * times_s).exp()[:, None]


CHANGING = {
    "links": feature("links_per_ap", {"links_per_ap": 9}),
    "kept links": feature("links_per_ap", links_per_ap=8),
    "site": feature("site", step="site", name="robust"),
    "network at a site": feature("site|the name", step="site", name="unfolded-neural"),
    "packets": feature("decode", {"payload_bits": 16, "num_symbols": 32}, decode="joint"),
    "converter": feature("adc_bits", {"adc_bits": 5}),
    "forwarding": feature("forward_bits", forward_bits=5),
    "short fusion": feature("send_columns", send_columns=6),
    "priors": feature("activity", {"activity_probability": (0.3, 0.1) * 6, "num_active": 20}),
    "scheduled": feature("num_scheduled", {"num_scheduled": 1}),
    "delays": feature("profile", {"profile": "urban"}, name="robust"),
    "network": feature("unfolded-neural|the name", {"profile": "urban"}, name="unfolded-neural"),
    "vb": feature("vb|VariationalBayes|the name", name="vb"),
    "auto": feature("auto", {"profile": "urban", "timing_error_ns": 500}, name="auto"),
    "offset bits": feature("offset_bits", {"offset_bits": True}),
    "design": feature("plan", step="design"),
    "largest power": feature("max_power_mw", {"max_power_mw": 60.0}),
    "mean power": feature("mean_power_mw", {"mean_power_mw": 10.0}),
    "power rule": feature("power_control", {"power_control": "fractional", "power_exponent": 0.8}),
    "calibration": feature("false_alarm", step="calibration"),
    "threshold": feature("threshold", threshold=1.5),
    "grid": feature(
        "num_subcarriers",
        {"num_subcarriers": 4, "subcarrier_spacing_hz": 60e3, "timing_error_ns": 400},
        name="robust",
    ),
    "faulty AP": feature("tone_db", {"tone_db": 3.0, "faulty_aps": (1,)}, name="robust"),
    "lost AP": feature("lose_aps", {"lose_aps": True, "faulty_aps": (1,)}),
    "directions": feature("angular_spread_deg", {"angular_spread_deg": 10.0}),
    "tracker": feature("Tracker", step="track"),
    "unknown gains": feature("unknown-gains|UnknownGains|the name|blind", name="unknown-gains"),
    "motion": feature("speed_m_per_s", {"speed_m_per_s": 30.0}),
    "own fading": feature("fading", {"fading": _drifting}),
}
NEUTRAL = {
    "16-bit converter": feature("adc_bits", {"adc_bits": 16}),
    "16-bit forwarding": feature("forward_bits", forward_bits=16),
    "all links": feature("links_per_ap", {"links_per_ap": NUM_UES}),
    "all links kept": feature("links_per_ap", links_per_ap=NUM_UES),
    "unknown priors": feature("activity", step="unknown priors"),
    "white covariance": feature("spatial_covariance", step="white"),
    "another unit": feature("unit", step="unit"),
    "MATLAB": feature("mat", step="matlab"),
    "its own plan": feature("plan", step="plan"),
    "PyTorch": feature("backend", backend="torch"),
    "no DC to remove": feature("remove_dc", remove_dc=True),
}


@dataclass
class Outcome:
    """An estimate with its truth, or the message that refused it; and any warnings."""

    said: str
    found: gfra.Estimate | None = None
    truth: gfra.Truth | None = None
    threshold: float = 0.0

    def is_like(self, other, tolerance):
        """Whether the probabilities' log-odds, the packets and the threshold agree."""
        ours, theirs = ((each.found.score / 8).asinh() for each in (self, other))
        packets = [vars(each.found).get("payload", torch.zeros(0)) for each in (self, other)]
        return (
            torch.allclose(ours, theirs, atol=tolerance, rtol=0)
            and torch.equal(*packets)
            and abs(self.threshold - other.threshold) <= 40 * tolerance
        )


def overlap(first, second):
    """Whether two features give one setting different values, so that only one can hold."""
    return any(
        dict(ours).get(name, value) != value
        for ours, theirs in ((first.scenario, second.scenario), (first.entry, second.entry))
        for name, value in theirs
    )


@functools.cache
def outcome(*features):
    """What a user with all these features would get on six windows."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gfra.InputWarning)
        try:
            result = _run(features)
        except gfra.InputError as refusal:
            return Outcome(str(refusal))
    return Outcome(" ".join(str(warning.message) for warning in caught), *result)


def as_matlab_saves_it(path):
    """Drop each array's trailing axes of size one, as MATLAB does."""
    arrays = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")}
    for name, values in arrays.items():
        while values.ndim > 2 and values.shape[-1] == 1:
            values = arrays[name] = values[..., 0]
    scipy.io.savemat(path, arrays)


def _run(features):
    settings = tuple(sorted({k: v for each in features for k, v in each.scenario}.items()))
    entry = {"name": "evidence"} | {k: v for each in features for k, v in each.entry}
    steps = {each.step for each in features}
    plan = "design" if "design" in steps else "plan" if "plan" in steps else None
    batch = _scenario(settings, plan).sample(6, seed=1)
    observation = batch.observation
    if "site" in steps:
        entry["site"] = _site(settings, plan)
    receiver = gfra.receiver(entry.pop("name"), **entry)
    if "unknown priors" in steps and observation.activity_probability is None:
        unknown = torch.full((6, NUM_UES), torch.nan)
        observation = dataclasses.replace(
            observation, activity_probability=unknown, known_offset=torch.full((6, NUM_UES), -1)
        )
    if "white" in steps and observation.spatial_covariance is None:
        white = torch.eye(2, dtype=torch.complex64).expand(*observation.snr.shape, 2, 2)
        observation = dataclasses.replace(observation, spatial_covariance=white)
    if "unit" in steps:
        observation = dataclasses.replace(observation, noise_power=2**30 * observation.noise_power)
    if "matlab" in steps:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "recording.mat")
            write_recording(path, gfra.Batch(observation, batch.truth), {})
            as_matlab_saves_it(path)
            observation = gfra.read_recording(path)
    if "calibration" in steps:
        receiver.threshold = gfra.calibrate_threshold(receiver, observation, 0.02, num_windows=32)
    if "track" in steps:  # each window follows itself, so that there is something to learn
        receiver = gfra.Tracker(receiver)
        found = receiver(observation[torch.arange(6).repeat_interleave(3)])[2::3]
        return found, batch.truth, receiver.threshold
    return receiver(observation), batch.truth, receiver.threshold


@functools.cache
def _scenario(settings, plan):
    scenario = gfra.Scenario(**BASE | dict(settings))
    if plan is None:
        return scenario
    made = scenario.as_plan() if plan == "plan" else _design()
    kept = {k: v for k, v in BASE.items() if k not in _PLANNED}
    return gfra.Scenario(plan=made, **kept | dict(settings))


@functools.cache
def _design():
    return gfra.design_pilots(gfra.Scenario(**BASE).as_plan(), 2, num_steps=3)


@functools.cache
def _site(settings, plan):
    return gfra.fit_site(_scenario(settings, plan).sample(64, split="train").observation)
