import numpy as np
import pytest
import torch
from helpers import SMALL

import gfra_torch as gfra


class Echo(gfra.ChannelPrior):
    """The pilot, and what is new in the pilot one symbol later."""

    num_modes = 2

    def basis(self, windows):
        pilots = windows.codebook.shifted(torch.tensor([0, 1]))
        return gfra.Basis(windows, torch.linalg.qr(pilots).Q.mT)

    def link_shares(self, windows):
        shares = torch.tensor([0.7, 0.3, 0.0])[None, :, None]
        classes = torch.zeros_like(windows.ue_snr, dtype=torch.long)
        return shares.expand(1, 3, windows.codebook.num_columns), classes


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_a_lone_ue_gets_the_likelihood_ratio_of_its_prior(backend):
    lone = SMALL.replace(num_ues=1, num_active=1, min_pilot_length=12, max_power_mw=0.1)
    observation = lone.sample(1, dtype=torch.complex128).observation
    receiver = gfra.Evidence(channel_prior=Echo(), num_iterations=1, tolerance=0, start_rate=0.5)
    pilot = observation.codebook.matrix[:, 0].numpy()
    late = np.r_[0, pilot[:-1]]
    late = late - pilot * np.vdot(pilot, late)
    shape = 0.7 * np.outer(pilot, pilot.conj()) + 0.3 * np.outer(late, late.conj()) / np.vdot(
        late, late
    )
    expected = 0
    for samples, snr in zip(observation.received[0].numpy(), observation.snr[0, :, 0], strict=True):
        covariance = np.eye(12) + float(snr) * shape
        fit = np.vdot(samples, samples - np.linalg.solve(covariance, samples)).real
        expected += fit - 2 * np.linalg.slogdet(covariance)[1]
    assert receiver.use_backend(backend)(observation).score[0, 0] == pytest.approx(expected, 1e-5)


def test_robust_adapts_on_an_own_prior_in_the_compiled_rounds():
    batch = SMALL.replace(profile="urban").sample(4)
    found = gfra.Robust(channel_prior=Echo())(batch.observation)
    assert (found.backend, found.mode_mean.shape[3]) == ("compiled rounds", 2)
    assert found.active[batch.truth.active].all()
    with pytest.raises(gfra.InputError, match=r"channel_prior.*profile"):
        gfra.Robust(channel_prior=Echo(), profile="urban")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table, classes: (table[:, :2], classes), "shares of shape"),
        (lambda table, classes: (table, classes + 1), "lie from 0 to 0"),
    ],
)
def test_shares_that_the_compiled_rounds_would_read_past_are_refused(change, message):
    class Wrong(Echo):
        def link_shares(self, windows):
            return change(*super().link_shares(windows))

    with pytest.raises(gfra.InputError, match=message):
        gfra.Evidence(channel_prior=Wrong())(SMALL.sample(1).observation)
