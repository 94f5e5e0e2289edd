"""A smooth stand-in for the miss rate of a site's pilots and powers."""

import math

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import some_modes
from gfra_torch.channel.delay_statistics import link_classes
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.seeds import uniform
from gfra_torch.core.tensors import power
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.priors.delay_prior import DelayPrior
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.ops.pytorch.backend import PyTorch
from gfra_torch.simulation.channel import choose_active

# The Chernoff bound's parameter. Below a half, it asks for few false alarms at the cost of misses.
_TILT = 0.25


def log_miss_bound(
    codebook: Codebook,
    snr: Tensor,
    num_active: int,
    num_antennas: int,
    num_windows: int,
    generator: torch.Generator,
    delays: DelayPrior | None,
) -> Tensor:
    """ln of the sum over UEs of exp(−Σ Nr·[ln(1 + t·ρs') − t·ln(1 + ρs')]), with t = 1/4, and of
    a like bound on wrong offsets.

    The sum runs over APs, and over modes where `delays` has some. Each window draws the senders
    that interfere, and one offset for every UE. No fading or noise is drawn: s' needs neither.

    Args:
        snr: [ap, ue], ρ.
    """
    (num_aps, num_ues) = snr.shape
    length = codebook.window_length
    dtype = torch.complex64 if snr.detach().max() < 3e3 else torch.complex128
    # All windows share their offsets, so that the kernel works on one column for each UE.
    places = uniform(generator, num_ues).to(snr.device)
    columns = codebook.first_column + (places * codebook.num_offsets).long()
    active = choose_active(uniform(generator, num_windows, num_ues), num_active)
    active = active.to(snr.device)[:, None, None]
    received = snr.new_zeros(num_windows, num_aps, length, 1, dtype=dtype)
    snr = snr.to(dtype.to_real())
    matrix = codebook.matrix[:, columns]
    variances = snr[:, None]
    noise = snr.new_ones(1, 1)
    if delays is not None:
        modes = some_modes(codebook, columns, delays.expected, delays.num_modes, dtype)
        shares = (
            modes[1].mT[link_classes(snr, snr.amax(0)), torch.arange(num_ues, device=snr.device)].mT
            * snr[:, None]
        )
        matrix = modes[0].transpose(0, 1).flatten(0, 1).T
        variances = shares[:, :-1]
        noise = 1 + (shares[:, -1] * active[:, 0]).sum(-1) / max(1, length - delays.num_modes)
    variances = (variances / noise[..., None, None]).expand(num_windows, -1, -1, -1)
    windows = Windows(received, Dictionary(codebook, dtype, matrix), None)
    windows.backend = PyTorch()  # a design is over before a compiler would be
    posterior = Kernel()(windows, (variances * active).flatten(2))
    sinr = variances * posterior.left_out()[0].view_as(variances)
    exponent = num_antennas * ((_TILT * sinr).log1p() - _TILT * sinr.log1p()).sum((1, 2))
    confusion = _log_confusion(codebook, columns, sinr[:, :, 0], num_antennas)
    errors = torch.cat([-exponent[..., None], confusion], -1)
    return errors[:, snr.detach().amax(0) > 0].flatten().logsumexp(0)


def _log_confusion(codebook: Codebook, columns: Tensor, sinr: Tensor, num_antennas: int) -> Tensor:
    """[window, ue, offset]: a bound on taking a UE's column for that of each other offset.

    It is half of Bhattacharyya's coefficient, Π [(1 + x)/(1 + x + x²(1 − |c|²)/4)]^Nr with x = ρs'
    and the columns' correlation c. Without it, pilots come to resemble their own shifts.
    """
    others, in_use = codebook.ue_columns()
    shapes = codebook.matrix.T
    apart = 1 - power((shapes[others] * shapes[columns, None].conj()).sum(-1)).to(sinr)
    contrast = (sinr.square() / (4 + 4 * sinr))[..., None] * apart.clamp_min(0)
    bound = -num_antennas * contrast.log1p().sum(1) - math.log(2)
    return bound.where(in_use & (others != columns[:, None]), -torch.inf)
