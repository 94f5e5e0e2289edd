"""Two invariants over all pairs of features. A pair works, or is refused with both named."""

import itertools
import re

import numpy as np
import pytest
import scipy.io
import torch
from features import CHANGING, NEUTRAL, as_matlab_saves_it, outcome, overlap
from helpers import SMALL, needs_codes, own_site, traced_paths

import gfra_torch as gfra
from gfra_torch.io.recordings.truth_file import write_recording

REFUSED = {
    ("links", "packets"),
    ("kept links", "packets"),
    ("packets", "all links"),
    ("packets", "all links kept"),
    ("design", "largest power"),
    ("design", "directions"),
    ("directions", "its own plan"),
    ("short fusion", "network"),
    ("short fusion", "vb"),
    ("network at a site", "short fusion"),
    ("vb", "tracker"),
    *((name, "own fading") for name in ("directions", "motion")),
    ("short fusion", "unknown gains"),
    *((name, "unknown gains") for name in ("links", "kept links")),
    *(("unknown gains", name) for name in ("all links", "all links kept")),
}
WITHOUT_EFFECT = {("largest power", "mean power")}


def pairs(combinations):
    features = CHANGING | NEUTRAL
    return [
        pytest.param(*names, marks=[needs_codes] * ("packets" in names), id=" + ".join(names))
        for names in combinations
        if not overlap(*(features[name] for name in names))
    ]


def names_both(message, *features):
    return all(re.search(each.words, message) for each in features)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[needs_codes] * (n == "packets")) for n in CHANGING]
)
def test_neutral_settings_change_nothing(name):
    """All that go with a feature are tried at once."""
    own = CHANGING[name]
    names = [n for n in NEUTRAL if (name, n) not in REFUSED and not overlap(own, NEUTRAL[n])]
    # A plan replaces the drop, and so goes with less than the others do.
    for group in ([n for n in names if n != "its own plan"], {"its own plan"} & set(names)):
        together = outcome(own, *(NEUTRAL[n] for n in group))
        assert together.found is not None, together.said
        if name == "short fusion":  # after 16 bits, a value may round to its next level
            assert torch.equal(together.found.offset, outcome(own).found.offset)
        else:
            assert together.is_like(outcome(own), 0.01)


@pytest.mark.parametrize(("name", "neutral"), pairs(sorted(p for p in REFUSED if p[1] in NEUTRAL)))
def test_a_neutral_setting_that_cannot_apply_is_refused(name, neutral):
    both = outcome(CHANGING[name], NEUTRAL[neutral])
    assert both.found is None
    assert names_both(both.said, CHANGING[name], NEUTRAL[neutral])


@pytest.mark.parametrize(("first", "second"), pairs(itertools.combinations(CHANGING, 2)))
def test_no_setting_is_ignored(first, second):
    one, other = CHANGING[first], CHANGING[second]
    both = outcome(one, other)
    assert (both.found is None) == ((first, second) in REFUSED), both.said
    if both.found is None or (first, second) in WITHOUT_EFFECT:
        assert names_both(both.said, one, other)
        return
    assert not both.is_like(outcome(other), 1e-4)
    # A calibration is assigned to the threshold, and a UE whose packet arrived is forgotten.
    if (first, second) not in (("calibration", "threshold"), ("packets", "tracker")):
        assert not both.is_like(outcome(one), 1e-4)
    sent = both.truth.active
    reported = both.found.score > 0
    if "vb" in (first, second):  # its own threshold drifts, so it is judged by its ranking
        reported = both.found.score >= both.found.score[sent].sort().values[1]
    assert (sent & ~reported).sum() <= 1
    # A sender that an AP has left out passes for one that it has kept.
    assert (reported & ~sent).sum() <= (7 if "links" in first else 1)
    if "packets" in (first, second):
        assert both.found.delivered.sum() >= sent.sum() - 1


@pytest.mark.parametrize(
    "extras",
    [
        {},
        {"adc_bits": 6, "num_scheduled": 1, "num_active": 0},
        {"links_per_ap": 1},
        {"links_per_ap": 2},
        pytest.param({"payload_bits": 16, "num_symbols": 32}, marks=needs_codes),
    ],
    ids=str,
)
def test_matlab_may_drop_any_axes_of_size_one(tmp_path, extras):
    for windows, aps, antennas, ues in itertools.product((1, 5), (1, 3), (1, 2), (1, 4)):
        sizes = {"num_aps": aps, "num_antennas": antennas, "num_ues": ues, "num_active": 1}
        batch = SMALL.replace(**sizes | extras).sample(windows)
        for name in ("r.npz", "r.mat"):
            write_recording(tmp_path / name, batch, {})
        as_matlab_saves_it(tmp_path / "r.mat")
        wanted = gfra.read_recording(tmp_path / "r.npz")
        found = gfra.read_recording(tmp_path / "r.mat", num_antennas=antennas)
        for name, values in vars(wanted).items():
            if isinstance(values, torch.Tensor):
                torch.testing.assert_close(vars(found)[name], values, equal_nan=True)
        parts = gfra.RecordingParts(tmp_path / "r.npz", part_windows=2)
        for first, part in zip(range(0, windows, 2), parts, strict=True):
            same = wanted[first : first + 2].without_gains()
            torch.testing.assert_close(part.extra_noise, same.extra_noise)
            torch.testing.assert_close(part.known_offset, same.known_offset)


@pytest.mark.parametrize("sizes", [{"num_aps": 1}, {"num_ues": 1, "num_active": 1}], ids=str)
def test_a_plan_with_an_axis_of_size_one_survives_matlab(tmp_path, sizes):
    plan = SMALL.replace(**sizes).as_plan()
    plan.save(tmp_path / "plan.mat")
    as_matlab_saves_it(tmp_path / "plan.mat")
    torch.testing.assert_close(vars(gfra.Plan.load(tmp_path / "plan.mat")), vars(plan))


@pytest.mark.parametrize("antennas", [1, 2])
def test_a_single_traced_path_survives_matlab(tmp_path, antennas):
    a, tau = traced_paths()
    a, tau = a[:, :, :antennas, :1], np.nan_to_num(tau[..., :1], nan=5e-7)
    scipy.io.savemat(tmp_path / "paths.mat", {"a": a, "tau": tau})
    as_matlab_saves_it(tmp_path / "paths.mat")
    found, wanted = (own_site(paths=p).sample(1) for p in (tmp_path / "paths.mat", (a, tau)))
    assert torch.equal(found.observation.received, wanted.observation.received)
