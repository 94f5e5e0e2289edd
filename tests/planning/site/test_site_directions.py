"""A site learns from where each AP hears each UE."""

import functools

import pytest
import torch
from helpers import SMALL, relative_error

import gfra_torch as gfra

WHITE = SMALL.replace(
    num_aps=2,
    num_antennas=4,
    power_control="target",
    target_snr_db=-1,
    max_power_mw=1e9,
    deployment_seed=0,
    pilot_seed=0,
)
DIRECTED = WHITE.replace(angular_spread_deg=5)


@functools.cache
def learned(**settings):
    traffic = DIRECTED.replace(**settings).sample(192, split="train").observation
    return gfra.fit_site(traffic, backend="torch")


def error_at_masters(site):
    truth = DIRECTED.sample(1).observation
    master = truth.snr[0].argmax(0), torch.arange(24)
    return relative_error(site.spatial_covariance[master], truth.spatial_covariance[0][master])


def test_the_covariances_are_learned_and_win():
    site = learned()
    assert error_at_masters(site) < 0.3
    batch = DIRECTED.sample(96)
    wrong = [
        (receiver(batch.observation.without_gains()).active != batch.truth.active).sum()
        for ignore in (False, True)
        for receiver in [
            gfra.receiver("robust", site=site, ignore_covariance=ignore, backend="torch")
        ]
    ]
    assert wrong[0] < 0.8 * wrong[1]


def test_an_array_needs_no_calibration():
    batch = DIRECTED.replace(phase_error_deg=180).sample(1200)
    sent = batch.truth.channels.to(torch.complex128)
    truth = (sent[..., None] * sent[..., None, :].conj()).sum(0)
    truth = truth / truth.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    master = batch.truth.snr[0].argmax(0), torch.arange(24)
    found = learned(phase_error_deg=180).spatial_covariance
    assert relative_error(found[master], truth[master]) < 0.4


@pytest.mark.parametrize("settings", [{}, {"target_snr_db": 30, "profile": "urban"}], ids=str)
def test_independent_antennas_give_no_directions(settings):
    site = gfra.fit_site(WHITE.replace(**settings).sample(48).observation, backend="torch")
    assert site.spatial_covariance is None


def test_they_are_saved_drawn_and_updated(tmp_path):
    site = learned()
    site.save(tmp_path / "site.safetensors")
    loaded = gfra.Site.load(tmp_path / "site.safetensors")
    assert torch.equal(loaded.spatial_covariance, site.spatial_covariance)
    drawn = [image.get_array() for axes in loaded.figure().axes for image in axes.images][1]
    truth = DIRECTED.sample(1).observation
    master = truth.snr[0].argmax(0), torch.arange(24)
    steps = (torch.pi * torch.tensor(drawn.filled(0)).deg2rad().sin())[master]
    assert ((truth.spatial_covariance[0][master][:, 1, 0] * (-1j * steps).exp()).real > 0.8).all()
    more = DIRECTED.sample(64, seed=5).observation
    updated = gfra.fit_site(more, start=loaded, num_passes=2, backend="torch")
    assert updated.scatter_weight.sum() > 1.2 * site.scatter_weight.sum()
    assert error_at_masters(updated) < 0.8 * error_at_masters(gfra.fit_site(more, backend="torch"))
