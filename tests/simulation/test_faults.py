"""Each fault is what its setting says, at its APs alone, on the windows of the same seed."""

import numpy as np
import pytest
import torch
from helpers import SMALL

import gfra_torch as gfra

AP = 3


def streams(**fault):
    """The AP's samples [sample, antenna], without and with the fault."""
    clean = SMALL.sample(6, dtype=torch.complex128)
    faulty = SMALL.replace(faulty_aps=[AP], **fault).sample(6, dtype=torch.complex128)
    others = [ap for ap in range(SMALL.num_aps) if ap != AP]
    assert torch.equal(*(batch.observation.received[:, others] for batch in (clean, faulty)))
    assert torch.equal(clean.truth.offset, faulty.truth.offset)
    return (batch.observation.received[:, AP].flatten(0, 1).numpy() for batch in (clean, faulty))


def mean_power(values):
    return np.mean(abs(values) ** 2)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"swap_iq": True}, lambda z: 1j * z.conj()),
        ({"late_samples": 2}, lambda z: np.concatenate([z[2:], z[:2]])),
        ({"iq_image_db": -20}, lambda z: 1.1 * z.real + 0.9j * z.imag),
        ({"level_jump_db": 20}, lambda z: np.concatenate([z[:36], 10 * z[36:]])),
        ({"ap_frequency_offset_hz": 2.5e5}, lambda z: z * 1j ** np.arange(72)[:, None]),
    ],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_a_fault_follows_its_formula(fault, expected):
    clean, faulty = streams(**fault)
    np.testing.assert_allclose(faulty, expected(clean), atol=1e-9)


@pytest.mark.parametrize("name", ["dc_offset_db", "tone_db"])
def test_an_added_signal_has_its_level_and_one_frequency(name):
    clean, faulty = streams(**{name: -10})
    added = faulty - clean
    assert mean_power(added) == pytest.approx(0.1 * mean_power(clean))
    turn = added[1:] / added[:-1]
    np.testing.assert_allclose(turn, turn[0, 0])
    assert (abs(turn[0, 0] - 1) < 1e-9) == (name == "dc_offset_db")


def test_values_beyond_the_rail_clip_or_wrap():
    clean, clipped = streams(clip_db=0)
    _, wrapped = streams(wrap_db=0)
    rail = np.sqrt(mean_power(clean) / 2)
    np.testing.assert_allclose(clipped.imag, clean.imag.clip(-rail, rail), atol=1e-9)
    periods = (clean - wrapped).real / (2 * rail)
    np.testing.assert_allclose(periods, periods.round(), atol=1e-9)
    assert periods.round().any()
    assert abs(wrapped.real).max() <= rail


def test_a_lost_ap_changes_no_score():
    batch = SMALL.replace(lose_aps=True, faulty_aps=[AP]).sample(4)
    whole, kept = SMALL.sample(4).observation, [0, 1, 2, 4]
    without = gfra.Observation(
        whole.received[:, kept], whole.codebook, whole.snr[:, kept], whole.noise_power[kept]
    )
    found, expected = (gfra.Evidence(tolerance=0)(o).score for o in (batch.observation, without))
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"faulty_aps": [5], "swap_iq": True}, "faulty_aps"),
        ({"faulty_aps": [], "swap_iq": True}, "faulty_aps"),
        ({"clip_db": 0, "wrap_db": 0}, "clip_db or wrap_db"),
        ({"tone_db": float("nan")}, "tone_db"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        SMALL.replace(**settings)


def test_faulty_aps_without_a_fault_is_not_ignored():
    with pytest.warns(gfra.InputWarning, match="faulty_aps"):
        SMALL.replace(faulty_aps=[1])
