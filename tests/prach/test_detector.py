from functools import cache

import numpy as np
import pytest
import torch
from helpers import gaussian, needs_codes, outside_data, preambles
from oracles import prach_signal

import gfra_torch as gfra
from gfra_torch.core.seeds import Draw
from gfra_torch.experiments.occasions.job import Conformance
from gfra_torch.prach.detector import PrachCorrelator
from gfra_torch.prach.simulation import Senders, simulate

CELLS = {
    "0": ("0", None, 22, 13),
    "2": ("2", None, 5, 22),
    "A1": ("A1", 15e3, 0, 23),
    "B4": ("B4", 30e3, 0, 46),
    "C0": ("C0", 60e3, 40, 10),
}


@cache
def detector(name):
    return gfra.PrachDetector(gfra.PrachCell(*CELLS[name]))


def has_link(cell, random, *senders, antennas=2):
    """One AP's [repetition, subcarrier, antenna] for senders of (preamble, dB, delay, offset), the
    last two in samples and subcarriers."""
    spacing_hz = cell.subcarrier_spacing_hz
    rate_hz = spacing_hz * (1024 if cell.length > 139 else 256)
    samples = gaussian(random, int(cell.duration_s * rate_hz) + 1, antennas)
    for preamble, snr_db, delay, offset in senders:
        signal = prach_signal(cell, preamble, rate_hz, delay * cell.sample_s, offset * spacing_hz)
        gains = np.exp(2j * np.pi * random.random(antennas)) / (rate_hz * cell.sample_s) ** 0.5
        samples += 10 ** (snr_db / 20) * signal[: len(samples), None] * gains
    return cell.demodulate(samples, rate_hz)


def test_the_lte_capture_holds_preamble_20_alone():
    iq = np.load(outside_data("lte_prach.npz"))["iq"]
    cell = gfra.PrachCell(0, cyclic_shift=119)
    found = gfra.PrachDetector(cell)(cell.demodulate(iq @ [[1], [1j]], 30.72e6)[None, None])
    assert preambles(found) == [[20]]
    assert found.delay_s[0, 0, 20] == pytest.approx(-1e-6, abs=2e-7)


@pytest.mark.parametrize("name", CELLS)
def test_a_loud_sender_with_a_carrier_offset_raises_no_ghost(name):
    cell, random = detector(name).cell, np.random.default_rng(0)
    senders = [
        (int(random.integers(64)), snr_db, delay, offset)
        for snr_db in (5, 25, 60)
        for delay, offset in ((0, 1 / 3), (5.4, -1 / 3), (2.1, 0.25), (7, -0.05))
    ]
    received = torch.stack([has_link(cell, random, sender) for sender in senders])[:, None]
    found = detector(name)(received.to(torch.complex64))
    assert preambles(found) == [[sender[0]] for sender in senders]
    for occasion, (preamble, _, delay, _) in enumerate(senders):
        # With the root 1, a carrier offset and a delay look alike.
        assert found.delay_s[occasion, 0, preamble] / cell.sample_s == pytest.approx(delay, abs=0.4)
    assert preambles(PrachCorrelator(cell)(received)) != preambles(found)


@pytest.mark.parametrize("name", ["0", "B4"])
def test_each_ap_has_its_own_delay_and_snr_under_a_sender_30_db_louder(name):
    cell, random = detector(name).cell, np.random.default_rng(1)
    links = [[(9, 20, 1.3, 0.02), (50, -10, 6.6, 0)], [(9, -3, 8.1, 0.02), (50, 4, 0.2, 0)], []]
    found = detector(name)(torch.stack([has_link(cell, random, *ap) for ap in links])[None])
    assert preambles(found) == [[9, 50]]
    for ap, senders in enumerate(links):
        for preamble, snr_db, delay, _ in senders:
            assert found.delay_s[0, ap, preamble] / cell.sample_s == pytest.approx(delay, abs=0.15)
            assert found.snr_db[0, ap, preamble] == pytest.approx(snr_db, abs=1)
    assert found.heard[0, :, [9, 50]].tolist() == [[True, True], [True, True], [False, False]]
    assert torch.equal(found.active, found.score > 0)


@pytest.mark.parametrize(("below_db", "expected"), [(36, [9, 50]), (41, [9])])
def test_what_is_as_faint_as_a_transmitters_flaws_is_not_reported(below_db, expected):
    cell, random = detector("B4").cell, np.random.default_rng(7)
    aps = (
        has_link(cell, random, (9, 35, 1.3, 0.02), (50, 35 - below_db, 6.6, 0)),
        has_link(cell, random),
    )
    assert preambles(detector("B4")(torch.stack(aps)[None])) == [expected]


def test_the_carrier_offset_is_measured_over_the_repetitions():
    cell = detector("B4").cell
    found = detector("B4")(has_link(cell, np.random.default_rng(2), (30, 0, 4, -0.21))[None, None])
    assert found.carrier_offset_hz[0, 0, 30] == pytest.approx(-6300, abs=60)


def weak(name, count, snrs_db, antennas=2):
    shape = count, 1, len(snrs_db)
    snr_db = torch.tensor(snrs_db).expand(shape)
    senders = Senders(
        torch.full(shape[:2], 7), torch.zeros(count, 1), torch.full(shape, 1e-6), snr_db
    )
    return simulate(detector(name).cell, senders, antennas, False, Draw(3))


def test_aps_add_their_evidence_and_those_that_hear_nothing_do_no_harm():
    def share(received):
        return float(detector("A1")(received).active[:, 7].float().mean())

    received = weak("A1", 200, [-15.0, -15.0, -15.0, -200.0, -200.0, -200.0])
    received[:, 5] = 0
    alone = share(received[:, :1])
    assert 0.3 < alone < 0.7
    assert share(received[:, :3]) > 0.95
    assert share(received[:, [0, 3, 4, 5]]) > alone - 0.15


@pytest.mark.parametrize(("aps", "antennas"), [(1, 1), (1, 16), (3, 2)])
@pytest.mark.parametrize("kind", [gfra.PrachDetector, PrachCorrelator])
def test_noise_alarms_at_the_stated_rate(kind, aps, antennas):
    cell = gfra.PrachCell("A1", 15e3, cyclic_shift=4)
    noise = gaussian(np.random.default_rng(4), 1500, aps, 2, 139, antennas).astype(np.complex64)
    assert 0.05 < kind(cell, 0.1)(noise).active.any(1).float().mean() < 0.115


def test_what_the_model_leaves_of_a_loud_sender_is_not_its_neighbour():
    cell, random = gfra.PrachCell("A1", 30e3, cyclic_shift=2), np.random.default_rng(6)
    senders = [(preamble, 60, 0, (-1) ** preamble / 3) for preamble in range(8)]
    received = torch.stack([has_link(cell, random, sender) for sender in senders])[:, None]
    assert preambles(gfra.PrachDetector(cell)(received)) == [[sender[0]] for sender in senders]


def test_interference_from_one_direction_raises_no_alarms():
    random = np.random.default_rng(5)
    interference = 10 * gaussian(random, 50, 1, 2, 139, 1) * gaussian(random, 50, 1, 1, 1, 8)
    assert detector("A1")(gaussian(random, 50, 1, 2, 139, 8) + interference).active.sum() <= 1


def test_a_spur_hides_no_sender():
    received = weak("A1", 10, [-3.0], antennas=1)
    received[:, :, :, 69] += 100
    assert preambles(detector("A1")(received)) == [[7]] * 10


def test_units_precision_and_neighbours_in_the_batch_do_not_matter():
    received = weak("A1", 6, [-8.0, 10.0])
    received[2] = 0
    received[3] = received[3] + received[0].roll(1, -2).conj()
    usual = detector("A1")(received)
    assert preambles(usual)[:3] == [[7], [7], []]
    assert all(values.isfinite().all() for values in vars(usual).values())
    units = torch.tensor([[1e-25, 1e-22], [1e12, 3.0]])[:, None, None]
    for other in (
        detector("A1")(received * units),
        detector("A1")(received.numpy().astype(complex)).float(),
    ):
        torch.testing.assert_close(other.score, usual.score, rtol=1e-3, atol=0.02)
        torch.testing.assert_close(other.delay_s, usual.delay_s, rtol=0, atol=1e-9)
    torch.testing.assert_close(
        detector("A1")(received[4:5]).score, usual[4].score, rtol=1e-3, atol=0.02
    )


def test_bad_input_is_refused():
    received = weak("A1", 1, [0.0])
    for bad, message in (
        (received[0], "shape"),
        (received.real, "complex"),
        (received / 0, "finite"),
    ):
        with pytest.raises(gfra.InputError, match=message):
            detector("A1")(bad)
    with pytest.raises(gfra.InputError, match="false_alarm"):
        gfra.PrachDetector(detector("A1").cell, 0)


def test_the_simulator_agrees_with_the_signal_in_time():
    cell = detector("A1").cell
    one = torch.ones(1, 1, 1)
    senders = Senders(
        torch.tensor([[44]]), torch.tensor([[3000.0]]), 3 * cell.sample_s * one, 80 * one
    )
    ours = simulate(cell, senders, 1, False, Draw(0)).flatten()
    theirs = (
        has_link(cell, np.random.default_rng(0), (44, 80, 3, 0.2), antennas=1).flatten().to(ours)
    )
    assert (ours.conj() @ theirs / theirs.norm() ** 2).abs() == pytest.approx(1, abs=2e-3)


@needs_codes
def test_the_simulated_channel_has_the_standards_power_and_doppler():
    cell = gfra.PrachCell("2", cyclic_shift=13)
    zeros = torch.zeros(300, 1)
    senders = Senders(zeros.long(), zeros, zeros[..., None], 60 + zeros[..., None])
    received = simulate(cell, senders, 2, True, Draw(0)) / 1e3
    assert received.abs().square().mean() == pytest.approx(1, abs=0.1)
    # Jakes: J₀(2π · 100 Hz · 2.4 ms) is 0.51.
    likeness = (received[:, :, 0].conj() * received[:, :, 3]).mean().real
    assert likeness == pytest.approx(0.51, abs=0.1)


@needs_codes
def test_it_passes_the_standards_test_and_a_crowd_that_the_correlator_fails():
    rows = Conformance(["0"], 100, seed=1).run().rows
    joint = [row for row in rows if row["detector"] == "joint"]
    assert max(row["misses"] for row in joint) <= 2
    assert max(row["false_preambles"] for row in joint) <= 2
    crowds = [row for row in rows if row not in joint and row["case"] == "six senders"]
    assert [row["miss_rate"] > 0.1 for row in crowds] == [True, True]
