"""Signals with delays, loud rooms, and the bound for them."""

import dataclasses

import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL, errors, estimate, may_warn, outside_data, relative_error, windows_of

import gfra_torch as gfra
from gfra_torch.experiments.metrics.tally import channel_errors

HALF = gfra.Scenario(num_aps=10, num_ues=100, num_active=10, area_side_m=700)


@pytest.mark.parametrize(
    "world",
    [
        {"profile": "unsynchronised"},
        {"profile": "cheap-oscillators"},
        {"profile": "urban", "power_control": "none"},
        {"profile": "urban", "gain_bias_db": -6, "gain_error_db": 4, "noise_error_db": 3},
    ],
    ids=str,
)
@may_warn("reports nearly all")
def test_it_holds_where_evidence_fails(world):
    batch = HALF.replace(**world).sample(96)
    assert errors(estimate("evidence", batch), batch)[1] > 0.03
    for name in ("robust", "unfolded-robust"):
        misses, alarms = errors(estimate(name, batch), batch)
        assert misses < 0.03
        assert alarms < 0.005


def test_it_reports_fine_timing_and_the_waveforms():
    batch = HALF.replace(timing_error_ns=400, num_active=4, max_power_mw=1000).sample(12)
    found, sent = estimate("robust", batch), batch.truth.active
    assert (found.timing - batch.truth.timing)[sent].abs().median() < 0.04
    assert (found.timing[~found.active] == -1).all()
    error, energy = channel_errors(found, batch)
    assert error.sum() < 0.05 * energy.sum()


def test_allowing_for_wrong_gains_helps_where_they_are_scattered():
    batch = HALF.replace(profile="urban", gain_error_db=6, max_power_mw=40).sample(64)
    allowing, trusting = (
        channel_errors(estimate("robust", batch, **options), batch)[0].sum()
        for options in ({}, {"gain_error_db": 0})
    )
    assert allowing < 0.9 * trusting


def test_weak_links_are_as_late_as_it_expects():
    batch = gfra.Scenario(profile="urban", area_side_m=1000).sample(16)
    receiver, windows = (
        gfra.Robust(profile="urban", travel_time=0.37),
        windows_of(batch.observation),
    )
    table, classes = receiver.channel_prior.link_shares(windows)
    arrivals, book = batch.truth.arrivals, batch.observation.codebook
    ues = arrivals.senders[:, 0]
    columns = book.first_column[ues] + batch.truth.offset.gather(1, ues)
    first = receiver.channel_prior.modes(windows).shapes[columns, 0]
    seen = torch.einsum("bks,blksa->blka", first.conj(), arrivals.waveforms).abs().square().mean(-1)
    seen = seen / batch.truth.snr.gather(2, arrivals.senders)
    classes = classes.gather(2, arrivals.senders)
    expected = table[classes, 0, columns[:, None]]
    for group in (classes == 0, (classes > 3) & (classes < 7), classes > 7):
        assert seen[group].mean() == pytest.approx(float(expected[group].mean()), abs=0.07)
    assert expected[classes > 7].mean() < 0.5 * expected[classes == 0].mean()


def test_known_delays_help():
    batch = HALF.replace(travel_time=True, bandwidth_hz=4e6, deployment_seed=0).sample(24)
    delays = batch.truth.arrivals.delays[0, :, :, 0]

    def error(**known):
        found = estimate("robust", batch, delay_spread=0, timing_error=0, num_modes=6, **known)
        wrong, whole = channel_errors(found, batch)
        return wrong.sum() / whole.sum()

    right = error(link_delays=delays)
    assert right < 0.14
    assert right < 0.75 * error()
    assert right < 0.65 * error(link_delays=delays + 0.5)


@pytest.mark.parametrize("name", ["evidence", "robust", "unfolded-evidence", "unfolded-robust"])
@pytest.mark.parametrize(
    "world", [{"max_power_mw": 2}, {"power_control": "none", "num_scheduled": 2}]
)
def test_the_compiled_rounds_are_the_modules(name, world):
    batch = SMALL.replace(profile="urban", **world).sample(6, dtype=torch.complex128)
    plain = gfra.receiver(name, backend="torch")
    plain.kernel = gfra.Kernel("factored")
    fast, slow = estimate(name, batch), estimate(plain, batch)
    assert (fast.backend, slow.backend) == ("compiled rounds", "torch")
    torch.testing.assert_close(fast.score, slow.score, rtol=1e-4, atol=1e-3)
    assert relative_error(fast.mean, slow.mean) < 1e-4
    assert torch.equal(fast.settled, slow.settled)


@pytest.mark.parametrize("name", ["evidence", "unfolded-evidence", "robust"])
def test_more_power_does_no_harm_where_few_aps_hear_everyone(name):
    table = np.random.default_rng(0).uniform(-62, -50, (500, 3))
    wrong = []
    for power in (1e-3, 1, 100):
        batch = gfra.Scenario(gain_table=table, max_power_mw=power, num_active=14).sample(8)
        wrong.append(int((estimate(name, batch).active != batch.truth.active).sum()))
    assert max(wrong[1:]) <= wrong[0] + 2 <= 12


def test_a_window_that_was_cut_short_is_marked():
    batch = HALF.replace(max_power_mw=10).sample(8)
    assert estimate("evidence", batch).settled.all()
    assert not estimate("evidence", batch, num_iterations=2).settled.any()


def test_the_air_bound_is_the_likelihood_ratio_given_all_else():
    tiny = SMALL.replace(num_ues=4, num_active=2, num_aps=2, profile="cheap-oscillators")
    batch = tiny.replace(num_paths=2, max_power_mw=0.3).sample(1, dtype=torch.complex128)
    book, truth = batch.observation.codebook, batch.truth

    def covariance(ap, column):
        ue = book.column_ue[column]
        turns = np.exp(2j * np.pi * float(truth.carrier[0, ue]) * np.arange(12))
        paths = np.array(
            [
                turns * oracles.through_matched_filter(book.matrix[:, column].numpy(), delay, 0.25)
                for delay in truth.arrivals.delays[0, ap, ue].tolist()
            ]
        )
        return float(truth.snr[0, ap, ue]) / 2 * paths.T @ paths.conj()

    def log_likelihood(columns):
        total = 0
        for ap, samples in enumerate(batch.observation.received[0].numpy()):
            matrix = np.eye(12) + sum(covariance(ap, column) for column in columns)
            fit = np.vdot(samples, np.linalg.solve(matrix, samples)).real
            total -= 2 * np.linalg.slogdet(matrix)[1] + fit
        return total

    used = (book.first_column + truth.offset[0])[truth.active[0]].tolist()
    found = estimate("air-bound", batch, activity_rate=0.5).column_score[0]
    for column, ue in enumerate(book.column_ue):
        others = [other for other in used if book.column_ue[other] != ue]
        ratio = log_likelihood([*others, column]) - log_likelihood(others)
        assert found[column] + book.num_offsets[ue].log() == pytest.approx(
            ratio, abs=0.01, rel=1e-3
        )


@may_warn("noise_power is stated")  # the radio's distortion lies 20 dB above its noise
def test_a_real_radio_capture(cli):
    capture, rng = np.load(outside_data("radio_qpsk.npz")), np.random.default_rng(0)
    sent, seen = capture["sent_training"], capture["received_training"]
    channels = np.linalg.lstsq(sent, seen, rcond=None)[0]
    noise = np.linalg.eigvalsh(np.cov((seen - sent @ channels).T))[4]
    gains = np.resize((abs(channels) ** 2).reshape(6, 8, 2).mean(-1), (200, 8)).T
    missed = alarms = 0
    for first in range(0, 3840, 384):
        silent = rng.choice(capture["sent_data"].ravel(), (194, 24))
        np.savez(
            "radio.npz",
            received=capture["received_data"][first : first + 24].reshape(24, 8, 2).swapaxes(0, 1),
            pilots=np.vstack([capture["sent_data"][first : first + 24].T, silent]),
            gains=gains,
            noise_power=noise,
        )
        cli("detect", "radio.npz", "--receiver", "robust", "--out", "found.npz")
        (active,) = np.load("found.npz")["active"]
        missed, alarms = missed + 6 - active[:6].sum(), alarms + active[6:].sum()
    assert missed == 0
    assert alarms < 0.005 * 1940


@pytest.mark.parametrize("name", ["evidence", "robust", "amp-central"])
def test_a_ues_own_prior_shifts_its_odds(name):
    observation = SMALL.replace(max_power_mw=1e-9).sample(2, dtype=torch.complex128).observation
    prior = torch.linspace(0, 1, 24, dtype=torch.float64).expand(2, -1)
    known = torch.full((2, 24), -1).index_fill(1, torch.tensor(23), 0)
    told = dataclasses.replace(observation, activity_probability=prior, known_offset=known)
    found = gfra.receiver(name)(told)
    torch.testing.assert_close(found.score.sigmoid(), prior, atol=1e-3, rtol=0)
    assert (found.offset[:, 23] == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"profile": "rural"}, "unknown profile"),
        ({"delay_spread": 130}, "in symbols"),
        ({"carrier_offset": 200}, "cycles a symbol"),
        ({"link_delays": np.zeros((2, 2))}, "link_delays must have shape"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(gfra.InputError, match=message):
        estimate("robust", SMALL.sample(1), **options)
