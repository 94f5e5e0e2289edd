"""Receivers and bounds that are told each link's spatial covariance."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import SMALL, estimate, needs_codes, relative_error

import gfra_torch as gfra
from gfra_torch.detection.posterior.spatial import tested_in_space as in_space
from gfra_torch.io.recordings.truth_file import write_recording
from gfra_torch.pipeline.front_end import without_covariance

FAINT = SMALL.replace(
    num_aps=2,
    num_antennas=8,
    angular_spread_deg=5,
    power_control="target",
    target_snr_db=-5,
    max_power_mw=1e9,
)
TINY = FAINT.replace(num_ues=5, num_active=2, num_antennas=3, target_snr_db=3)


def log_density(samples, covariance):
    flat = samples.reshape(-1)
    return (
        -(flat.conj() @ np.linalg.solve(covariance, flat)).real - np.linalg.slogdet(covariance)[1]
    )


def wrong(found, batch):
    return int((found.active != batch.truth.active).sum())


def untold(batch):
    return gfra.Batch(without_covariance(batch.observation), batch.truth)


@pytest.mark.parametrize("modes", [1, 3])
def test_a_links_ratio_and_mean_are_those_of_two_gaussians(modes):
    generator = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(1, 1, *shape, dtype=torch.complex128, generator=generator)

    received, shapes = normal(5, 4), normal(3, modes, 5)
    covariance, spatial = (x @ x.mH for x in (normal(3, modes, modes), normal(3, 4, 2)))
    share = torch.tensor([[[0.9, 0.3, 0.0]]], dtype=torch.float64)
    scales = torch.tensor([1.0, 2.0], dtype=torch.float64)
    ratios, means = in_space(received, shapes, covariance, spatial, share, scales)
    spread = [np.kron(u.T, np.eye(4)) for u in shapes[0, 0].numpy()]
    priors = [np.kron(*pair) for pair in zip(covariance[0, 0], spatial[0, 0], strict=True)]
    terms = [a @ prior @ a.conj().T for a, prior in zip(spread, priors, strict=True)]
    samples = received.numpy().reshape(-1)
    for link in range(3):
        rest = np.eye(20) + sum(float(share[0, 0, k]) * terms[k] for k in range(3) if k != link)
        for place, scale in enumerate(scales.tolist()):
            whole = rest + scale * terms[link]
            wanted = log_density(samples, whole) - log_density(samples, rest)
            assert float(ratios[0, 0, link, place]) == pytest.approx(wanted, abs=1e-6)
            mean = scale * priors[link] @ spread[link].conj().T @ np.linalg.solve(whole, samples)
            assert relative_error(means[0, 0, link, place].flatten(), mean) < 1e-8


def test_the_bound_and_the_genie_equal_the_dense_gaussian():
    batch = TINY.sample(1).double()
    observation, book = batch.observation, batch.observation.codebook
    used = book.support(batch.truth.offset)[0].nonzero()[:, 0].tolist()
    pilots, ue_of = book.matrix.T.numpy(), book.column_ue.tolist()
    ratios = np.zeros(book.num_columns)
    bound = gfra.receiver("detection-bound", activity_rate=0.5)(observation, batch.truth)
    genie = estimate("mmse-genie", batch)
    for ap, samples in enumerate(observation.received[0].numpy()):
        links = (
            observation.snr[0, ap, :, None, None] * observation.spatial_covariance[0, ap]
        ).numpy()
        terms = [
            np.kron(np.outer(d, d.conj()), links[k]) for d, k in zip(pilots, ue_of, strict=True)
        ]
        for column, ue in enumerate(ue_of):
            rest = np.eye(36) + sum(terms[c] for c in used if ue_of[c] != ue)
            ratios[column] += log_density(samples, rest + terms[column]) - log_density(
                samples, rest
            )
        solved = np.linalg.solve(np.eye(36) + sum(terms[c] for c in used), samples.reshape(-1))
        for column in used:
            mean = links[ue_of[column]] @ (pilots[column].conj() @ solved.reshape(12, 3))
            assert relative_error(genie.mean[0, ap, column], mean) < 1e-4
            assert relative_error(bound.mean[0, ap, column], mean) < 1e-4
    wanted = ratios - np.log(book.num_offsets[book.column_ue].numpy())
    assert relative_error(bound.column_score[0], wanted) < 1e-4


def test_the_bound_with_delays_is_the_white_one_for_a_nearly_white_covariance():
    batch = SMALL.replace(profile="cheap-oscillators", max_power_mw=1).sample(1)
    nearly = torch.tensor([[1, 3e-4], [3e-4, 1]], dtype=torch.complex64)
    told = dataclasses.replace(batch.observation, spatial_covariance=nearly.expand(1, 5, 24, 2, 2))
    white, found = (
        estimate("air-bound", gfra.Batch(o, batch.truth)) for o in (batch.observation, told)
    )
    assert 0 < relative_error(found.column_score, white.column_score) < 2e-3
    assert relative_error(found.mode_mean, white.mode_mean) < 2e-3


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("evidence", {}),
        ("evidence", {"num_antennas": 11, "num_aps": 1, "target_snr_db": -6}),
        ("evidence", {"links_per_ap": 20, "adc_bits": 4}),
        ("unfolded-evidence", {}),
        ("auto", {}),
        ("robust", {"profile": "urban"}),
        ("robust", {"num_subcarriers": 4, "subcarrier_spacing_hz": 60e3, "timing_error_ns": 300}),
        ("unfolded-neural", {"profile": "urban"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:this network was trained")
def test_directions_win_in_decisions_and_channels(name, settings):
    batch = FAINT.replace(**settings).sample(32)
    told, plain = (estimate(name, each, backend="torch") for each in (batch, untold(batch)))
    assert wrong(told, batch) < 0.7 * wrong(plain, batch)
    assert gfra.measure(told, batch)["nmse_db"] < gfra.measure(plain, batch)["nmse_db"] - 1.5


def test_evidence_is_near_the_bound():
    batch = FAINT.replace(target_snr_db=-7).sample(96)
    bound = estimate("detection-bound", batch, activity_rate=4 / 24)
    assert wrong(estimate("evidence", batch), batch) <= 1.25 * wrong(bound, batch)


@pytest.mark.parametrize("name", ["evidence", "robust", "mmse-genie", "detection-bound"])
def test_the_identity_changes_nothing(name):
    batch = SMALL.sample(3)
    white = torch.eye(2, dtype=torch.complex64).expand(3, 5, 24, 2, 2)
    told = gfra.Batch(dataclasses.replace(batch.observation, spatial_covariance=white), batch.truth)
    found, wanted = estimate(name, told), estimate(name, batch)
    torch.testing.assert_close(found.score, wanted.score, rtol=0.01, atol=1e-3)
    assert relative_error(found.channels, wanted.channels) < 1e-4


def test_an_array_of_another_shape_loses_little_and_gets_its_channels_in_antennas():
    batch = FAINT.sample(32)
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, dtype=torch.complex64, generator=generator)).Q
    line = batch.observation
    other = dataclasses.replace(
        line,
        received=line.received @ turn.T,
        spatial_covariance=turn @ line.spatial_covariance @ turn.mH,
    )
    found, wanted = (gfra.receiver("evidence")(each) for each in (other, line))
    assert wrong(found, batch) <= wrong(wanted, batch) + 3
    assert relative_error(found.channels, wanted.channels @ turn.T) < 0.2


@pytest.mark.parametrize("name", ["evidence", "robust"])
def test_a_windows_answer_does_not_depend_on_its_batch_or_its_loudness(name):
    observation = FAINT.sample(4).observation
    covariance = observation.spatial_covariance.clone()
    covariance[2] = torch.eye(8)
    observation = dataclasses.replace(observation, spatial_covariance=covariance)
    receiver = gfra.receiver(name, backend="torch")
    together = receiver(observation).score
    alone = torch.cat([receiver(observation[window]).score for window in range(4)])
    torch.testing.assert_close(together, alone, rtol=0.01, atol=0.02)
    for snr_db in (2, 15, 45, 80):
        loud = FAINT.replace(target_snr_db=snr_db, max_power_mw=1e12).sample(2)
        found, exact = (receiver(each) for each in (loud.observation, loud.observation.double()))
        assert wrong(found, loud) == 0
        torch.testing.assert_close(found.score, exact.score.float(), rtol=0.02, atol=0.05)


def test_gradients_reach_the_covariance_and_the_samples():
    observation = TINY.sample(2).observation
    given = [
        x.clone().requires_grad_() for x in (observation.received, observation.spatial_covariance)
    ]
    observation = dataclasses.replace(observation, received=given[0], spatial_covariance=given[1])
    gfra.receiver("robust")(observation).score.tanh().sum().backward()
    assert all(each.grad.isfinite().all() and each.grad.any() for each in given)


@pytest.mark.parametrize("name", ["evidence", "robust", "unfolded-evidence"])
def test_a_covariance_that_does_not_fit_is_named_and_costs_nothing(name):
    batch = FAINT.replace(phase_error_deg=180, target_snr_db=-3).sample(32)
    with pytest.warns(gfra.InputWarning, match="spatial_covariance does not fit .* AP 0, AP 1"):
        found = estimate(name, batch, backend="torch")
    plain = estimate(name, batch, backend="torch", ignore_covariance=True)
    assert wrong(found, batch) <= wrong(plain, batch) + 2
    assert found.covariance_trust.mean() < 0.3
    assert plain.covariance_trust.shape == (32, 0)


def test_a_covariance_is_taken_as_stated_only_on_request():
    batch = FAINT.replace(phase_error_deg=180, target_snr_db=-3).sample(32)
    trusting = estimate("evidence", batch, covariance_fit=None)
    assert (trusting.covariance_trust == 1).all()
    assert wrong(trusting, batch) > 2 * wrong(
        estimate("evidence", batch, ignore_covariance=True), batch
    )


def test_check_fit_tests_the_covariance_too():
    batch = FAINT.replace(phase_error_deg=180, target_snr_db=-3).sample(32)
    with pytest.warns(gfra.InputWarning, match="spatial_covariance does not fit"):
        gfra.check_fit(batch.observation)
    assert gfra.check_fit(FAINT.sample(16).observation) is None


@pytest.mark.parametrize("name", ["vb", "amp-central", "vb-genie"])
def test_a_receiver_that_cannot_use_it_says_so(name):
    with pytest.warns(gfra.InputWarning, match="cannot use spatial_covariance"):
        estimate(name, TINY.sample(1))


@needs_codes
def test_the_decoder_estimates_channels_in_beams():
    batch = FAINT.replace(payload_bits=16, num_symbols=32, target_snr_db=-7).sample(16)
    receiver = gfra.PacketReceiver()
    first = receiver.detector(batch.observation)
    white = dataclasses.replace(first, covariance_trust=first.covariance_trust[:, :0])
    told, plain = (
        receiver.decoder(batch.observation, e, receiver.detector) for e in (first, white)
    )
    assert told.delivered.sum() > plain.delivered.sum()
    assert not (told.delivered & ~batch.truth.active).any()
    assert gfra.measure(told, batch)["nmse_db"] < gfra.measure(plain, batch)["nmse_db"] - 0.5


def given(covariance):
    gains = np.array([[2.0, 3.0]])
    return gfra.Observation.from_arrays(
        np.ones((3, 1, 2, 2)), np.eye(2), 1.0, gains, spatial_covariance=covariance
    ).spatial_covariance


GOOD = np.array([[[[1, 0.5j], [-0.5j, 1]], [[1.5, 0], [0, 0.5]]]])


@pytest.mark.parametrize(
    ("covariance", "words"),
    [
        (GOOD[0], "must have shape"),
        (GOOD * [[1, 1], [-1, 1]], "must be Hermitian.*AP 0 and UE 0"),
        (GOOD * [[1, 4], [4, 1]], "positive semidefinite.*UE 0"),
        (GOOD * 7, "trace of 2"),
        (GOOD * np.nan, "spatial_covariance"),
    ],
)
def test_a_wrong_covariance_is_refused(covariance, words):
    with pytest.raises(gfra.InputError, match=words):
        given(covariance)


@pytest.mark.parametrize(
    ("factor", "words"), [(0.5, "a trace of 1"), (np.array([2.0, 3])[:, None, None], "gain in it")]
)
def test_a_plain_scale_is_mended(factor, words):
    with pytest.warns(gfra.InputWarning, match=words):
        mended = given(GOOD * factor)
    assert mended.stride(0) == 0
    assert relative_error(mended[0], GOOD) < 1e-6


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("seed", [None, 0])
def test_a_recording_keeps_it_and_once_where_it_is_shared(tmp_path, suffix, seed):
    batch = TINY.replace(deployment_seed=seed).sample(3)
    write_recording(tmp_path / f"r.{suffix}", batch, {})
    found = gfra.read_recording(tmp_path / f"r.{suffix}").spatial_covariance
    assert relative_error(found, batch.observation.spatial_covariance) < 1e-5
    assert (found.stride(0) == 0) == (seed is not None)


def test_a_covariance_does_not_undo_the_fit_of_each_ap():
    sizes = {"num_aps": 10, "num_ues": 100, "num_active": 12, "area_side_m": 400}
    loud = {"profile": "urban", "power_control": "none", "gain_error_db": 8}
    batch = gfra.Scenario(**sizes, **loud, angular_spread_deg=30).sample(12)
    told, untold = (
        (gfra.Robust()(each).active != batch.truth.active).sum()
        for each in (batch.observation, without_covariance(batch.observation))
    )
    assert told <= untold + 3
