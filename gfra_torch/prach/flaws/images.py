"""A radio's I/Q image: the signal's conjugate, mirrored about what the radio is tuned to.

The conjugate of root u is root N − u. From an occasion centred c₁ subcarriers off that
frequency, a path at position p falls into one at c₂ at position p + (1 + c₁ + c₂)/u, modulo N.
"""

import torch
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.prach.zones import Zones, mean_power

# An image has at most this share of its sender's power. That falls with the square of the
# distance from where it belongs, in samples.
_MOST = 0.02
_NUM_STEPS = 3
# An image is taken out if it is at least this share of what the senders leave.
_WORTH = 0.1


def are_images(
    zones: Zones, active: Tensor, links: Tensor, centres: Tensor, carrier: float
) -> Tensor:
    """[occasion, 64]: the active preambles that are a louder one's image, at the sender or the AP.

    Args:
        links: [3, occasion, ap, 64]: the delay, the SNR and the carrier offset.
        centres: [frequency occasion], in subcarriers. So many occasions in a row share their time.
        carrier: Its centre, in subcarriers from the capture's like the others.
    """
    length, size = zones.preambles.shape[1], len(centres)
    together = active.view(-1, size * active.shape[1])
    crowded = (together.sum(1) > 1).nonzero()[:, 0]
    ghost = zones.ghost.repeat(size)
    mirrored = ghost[:, None] + ghost == length
    pairs = together[crowded, :, None] & together[crowded, None] & mirrored
    group, *both = pairs.nonzero().T
    (loud, first), (faint, second) = (
        (crowded[group] * size + each // active.shape[1], each % active.shape[1]) for each in both
    )
    ap = links[1, faint, :, second].argmax(1)
    delay, snr, offset = links[:, loud, ap, first]
    own_delay, own_snr, _ = links[:, faint, ap, second]
    apart = centres[loud % size] + centres[faint % size]
    # The AP's image is mirrored with the carrier offset, and the sender's own before it.
    moved = torch.stack([apart + offset, apart - 2 * carrier - offset], 1)[..., None]
    overlap = (1 - moved.abs() / length).clamp_min(0)
    steps = moved.round() + torch.arange(-_NUM_STEPS, _NUM_STEPS + 1, device=moved.device)
    leaks = (3 * torch.sinc(moved - steps).square()).clamp_max(1)
    gap = (own_delay - zones.shift[second] - delay + zones.shift[first])[:, None, None]
    gap = (gap - (1 + steps.long()) * zones.ghost[first, None, None] % length) % length
    distance = (gap.minimum(length - gap) * overlap).clamp_min(1)
    is_image = own_snr < snr * (_MOST * overlap * leaks / distance**2).flatten(1).amax(1)
    found = torch.zeros_like(active)
    found[faint[is_image], second[is_image]] = True
    return found


def image_left(signal: Tensor, rest: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The senders' image in what they leave, both [occasion, ap, antenna, repetition, subcarrier].

    It is left where it is no preamble of the cell, and would count as noise. It has one factor at
    each antenna, and comes after the places of the occasions in which that stands out.
    """
    length = signal.shape[-1]
    source = (
        length - 1 - torch.arange(length, device=signal.device) - (2 * centres[:, None]).round()
    )
    inside = ((source >= 0) & (source < length))[:, None, None, None]
    index = source.long().clamp(0, length - 1)[:, None, None, None].expand_as(signal)
    mirror = (signal.gather(-1, index) * inside).flatten(3)
    rest, energy = rest.flatten(3), mean_power(mirror).clamp_min(1e-30)
    factor = (mirror * rest).mean(3) / energy
    counts = (power(factor) < _MOST) & (power(factor) * energy > _WORTH * mean_power(rest))
    which = counts.flatten(1).any(1).nonzero()[:, 0]
    image = mirror[which].conj() * (factor * counts)[which, ..., None]
    return which, image.unflatten(3, signal.shape[3:])
