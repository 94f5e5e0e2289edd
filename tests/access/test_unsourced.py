import shutil
import warnings

import numpy as np
import pytest
import torch
from helpers import ROOT, needs_codes
from scipy import stats

import gfra_torch as gfra
from gfra_torch.core.seeds import Draw
from gfra_torch.experiments.frames.figures import one_sender_db
from gfra_torch.experiments.frames.job import ListErrors
from gfra_torch.experiments.frames.results import SIZES, needed_levels
from gfra_torch.simulation.unsourced_frames import unsourced_frame

pytestmark = needs_codes
SMALL_CODE = {"bits": 48, "symbols": 400, "usual_senders": 8, "num_antennas": 8}
ARRAY = gfra.Scenario(num_aps=1, num_antennas=8)


def frame(code, count, eb_n0_db, bits=None):
    """Written with NumPy: messages, and [frame, ap, symbol, antenna]."""
    random = np.random.default_rng(0)
    bits = random.integers(2, size=(count, code.bits)) if bits is None else bits

    def normal(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5

    channels = normal(code.num_aps, count, code.num_antennas)
    level = (10 ** (eb_n0_db / 10) * code.bits / code.symbols) ** 0.5
    noise = normal(code.num_aps, code.symbols, code.num_antennas)
    return bits, (level * code.encode(bits).numpy().T @ channels + noise)[None]


def as_set(messages):
    return {bytes(row) for row in np.asarray(messages, np.uint8)}


@pytest.mark.parametrize(
    ("sizes", "eb_n0_db"),
    [
        ((16, 64, 2, 1, 2), 14),
        ((48, 400, 8, 1, 8), 40),
        ((64, 1000, 20, 4, 2), 2),
        ((300, 2000, 6, 1, 16), 0),
        ((100, 801, 30, 1, 50), -10),
    ],
    ids=str,
)
def test_the_list_is_what_was_sent_in_any_unit(sizes, eb_n0_db):
    code = gfra.UnsourcedCode(*sizes)
    bits, received = frame(code, code.usual_senders, eb_n0_db)
    energies = code.encode(bits).abs().square().sum(1)
    assert 0.999 * code.symbols < energies.min() <= energies.max() <= code.symbols
    (found,) = gfra.UnsourcedReceiver(code)(1e-6 * received, noise_power=1e-12)
    assert len(found) == len(bits) and as_set(found) == as_set(bits)


def test_two_senders_on_one_pilot_both_arrive():
    code = gfra.UnsourcedCode(64, 256, 2, 1, 16, num_slots=1, pool_size=1)
    bits, received = frame(code, 2, 5)
    assert as_set(gfra.UnsourcedReceiver(code)(received)[0]) == as_set(bits)
    assert len(gfra.UnsourcedReceiver(code, senders_per_pilot=1)(received)[0]) == 1


def test_messages_with_one_header_spread_over_slots_and_pilots():
    code = gfra.UnsourcedCode(**SMALL_CODE)
    bits = torch.zeros(256, 48, dtype=torch.uint8)
    bits[:, -8:] = torch.from_numpy(np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1))
    slot, pilot = code.places(bits)
    assert len(slot.unique()) == code.num_slots and len(pilot.unique()) > 128
    assert torch.equal(code.messages(slot, pilot, bits[:, code.layout.index_bits :] == 1), bits)


def test_noise_gives_an_empty_list_and_overload_says_so():
    code = gfra.UnsourcedCode(**SMALL_CODE)
    receiver = gfra.UnsourcedReceiver(code)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gfra.InputWarning)
        assert receiver(frame(code, 0, 0)[1])[0].shape == (0, 48)
        assert receiver(np.zeros((1, 1, 400, 8)))[0].shape == (0, 48)
    bits, received = frame(code, 150, 5)
    with pytest.warns(gfra.InputWarning, match="frame 0 is overloaded"):
        assert as_set(receiver(received)[0]) <= as_set(bits)
    with pytest.warns(gfra.InputWarning) as caught:
        assert not len(receiver(frame(code, 2000, 5)[1], noise_power=1.0)[0])
    assert "the frames are overloaded" in str(caught[-1].message)


def test_a_saved_code_and_a_seed_give_the_same_words_in_every_release(tmp_path):
    code = gfra.UnsourcedCode(**SMALL_CODE, pilot_share=0.4, seed=3)
    code.save(tmp_path / "code.yaml")
    released = gfra.UnsourcedCode.load(ROOT / "tests/released/v1.4/unsourced-code.yaml")
    assert gfra.UnsourcedCode.load(tmp_path / "code.yaml") == code == released
    words = np.load(ROOT / "tests/released/v1.4/unsourced-words.npy")
    np.testing.assert_allclose(released.encode(torch.eye(3, 48)), words, atol=1e-5)
    other = gfra.UnsourcedCode(**SMALL_CODE, pilot_share=0.4, seed=4)
    assert np.abs(other.encode(torch.eye(3, 48)).numpy() - words).max() > 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"usual_senders": 500}, "room for 66 at most"),
        ({"bits": 1100, "symbols": 20_000}, "one polar codeword"),
        ({"symbols": 32, "usual_senders": 1}, "cannot carry"),
        ({"num_slots": 3}, "power of two"),
        ({"pilot_length": 150, "data_symbols": 150}, "a slot has 200 symbols"),
        ({"check_bits": 8}, "at least 11"),
    ],
)
def test_a_size_that_cannot_work_is_refused_with_the_reason(settings, words):
    with pytest.raises(gfra.InputError, match=words):
        gfra.UnsourcedCode(**SMALL_CODE | settings)


def test_frames_of_another_shape_are_refused():
    receiver = gfra.UnsourcedReceiver(gfra.UnsourcedCode(**SMALL_CODE))
    with pytest.raises(gfra.InputError, match=r"\[frames, APs, 400, antennas\]"):
        receiver(np.ones((1, 400, 8)))


def test_a_simulated_frame_has_its_eb_n0():
    point = gfra.UnsourcedExperiment(ARRAY, 60, 10, {"bits": 48, "symbols": 400})._points[0]
    _, received = unsourced_frame(point.code, point.scenario, 60, Draw(0))
    assert float(received.abs().square().mean()) == pytest.approx(1 + 60 * 10 * 48 / 400, rel=0.1)


def test_many_aps_with_delays_deliver():
    scenario = gfra.Scenario(num_aps=6, area_side_m=500, profile="urban", power_control="none")
    experiment = gfra.UnsourcedExperiment(
        scenario, 8, code={"bits": 48, "symbols": 400}, num_frames=2
    )
    assert experiment._points[0].code.delays and experiment.run().rows[0]["error_rate"] == 0


def test_errors_are_counted_on_the_lists():
    sent = torch.eye(4, 8)
    errors = ListErrors.of(sent, torch.cat([sent[1:], 1 - sent[:2]]), 0.0)
    assert (errors.misses, errors.false_messages, errors.columns()["error_rate"]) == (1, 2, 0.75)


def test_the_needed_level_lies_between_the_points_around_the_target():
    def row(level, rate):
        rates = {"error_rate": rate, "error_rate_low": rate / 2, "error_rate_high": 2 * rate}
        return {
            "eb_n0_db": level,
            "receiver": "",
            "senders": 1000,
            **rates,
            **dict.fromkeys(SIZES, 1),
        }

    (found,) = needed_levels([row(0, 0.0125), row(-4, 0.2)], 0.05)
    assert [found[f"needed{end}"] for end in ("", "_low", "_high")] == pytest.approx([-2, -3, -1])
    assert needed_levels([row(0, 0.1), row(-4, 0.2)], 0.05)[0]["needed"] is None


def test_the_one_sender_limit_of_a_long_word_is_the_outage_of_shannons():
    expected = 10 * np.log10(np.log(2) / stats.gamma.ppf(0.05, 4))
    assert one_sender_db(10**6, 10**10, 4, 0.05) == pytest.approx(expected, abs=0.03)


def test_the_job_resumes_and_redraws(cli, tmp_path):
    shutil.copytree(ROOT / "tests/released/v1.4/unsourced", "run")
    said = cli("eval", "run/settings.yaml", "--num-frames=3", "--out=run")
    assert "eb_n0_db for 5 % is" in said
    shutil.rmtree(tmp_path / "run/state")
    assert cli("eval", "--redraw=run") == said
    assert "has no effect on unsourced" in cli(
        "eval", "--job=unsourced", "--scenario.num_active=3", fails=True
    )


def test_counts_of_a_receiver_that_has_changed_are_not_added_to(tmp_path, monkeypatch):
    def run(num_frames):
        array, code = gfra.Scenario(num_aps=1, num_antennas=8), {"bits": 48, "symbols": 400}
        return gfra.UnsourcedExperiment(array, 4, 6, code, num_frames=num_frames).run(tmp_path)

    def forgetful(self, *given, original=gfra.UnsourcedReceiver.messages_of):
        found = original(self, *given)
        return found._replace(messages=found.messages[1:])

    run(1)
    assert run(2).rows[0]["frames"] == 2
    monkeypatch.setattr(gfra.UnsourcedReceiver, "messages_of", forgetful)
    with pytest.raises(gfra.InputError, match="other scores"):
        run(3)
