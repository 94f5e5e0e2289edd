import pytest
import torch

from gfra_torch.packets.equaliser import OverAntennas, OverCandidates, equalising
from gfra_torch.packets.responses import FlatResponse


@pytest.mark.parametrize("form", [OverAntennas, OverCandidates])
@pytest.mark.parametrize("count", [3, 9])
def test_either_form_is_the_textbooks_estimator(form, count):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(2, 4, *shape, dtype=torch.complex128, generator=generator)

    channels, samples, mean, rows = draw(5, count), draw(5), draw(count), draw(2, count)
    variance = draw(count).abs()
    solved = form(channels, samples)(mean, variance)
    covariance = (channels.mH @ channels + (1 / variance).diag_embed()).inverse()
    estimate = covariance @ (channels.mH @ samples[..., None] + (mean / variance)[..., None])
    own = covariance.diagonal(dim1=-2, dim2=-1).real
    torch.testing.assert_close(mean + variance * solved.pull, estimate[..., 0])
    torch.testing.assert_close(solved.variance, own)
    torch.testing.assert_close(solved.gain, (variance - own) / variance**2)
    torch.testing.assert_close(solved.times_covariance(rows), rows @ covariance)


def test_one_inverse_has_each_frequencys_own_estimate_to_second_order():
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(2, *shape, dtype=torch.complex128, generator=generator)

    parts = 3 * draw(3, 9, 2), draw(3, 7, 9), draw(3, 7, 2)
    spectrum, mean, variance = draw(3, 7, 2), draw(7, 9), draw(1, 9).abs()
    noise = 1 + draw(3).abs()

    def error(size):
        response = FlatResponse.of(parts[0], size * parts[1], parts[2])
        one, each = (equalising(response, spectrum, noise, pooled)[0] for pooled in (True, False))
        return (one(mean, variance).pull - each(mean, variance).pull).abs().max()

    assert error(0) < 1e-12 and 80 < error(1e-2) / error(1e-3) < 120
