"""Finding the antennas that do not hear the senders."""

from collections.abc import Iterable

import torch
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.pipeline.diagnosis.expected import Expected
from gfra_torch.pipeline.diagnosis.health import OF_ANTENNAS, Cause, Fault

# A dead antenna has less than these shares of the noise power and of the AP's loudest antenna's.
_OF_THE_NOISE, _OF_THE_LOUDEST = 0.2, 0.05
# What a copy does not share with its original is less than these shares of the noise and of its
# own power. Two sound antennas each have their own noise.
_OWN_NOISE, _OWN_POWER = 0.03, 0.01
_FEWEST_SAMPLES = 16
# The senders make a noisy antenna this many nats less likely than white samples, where they make
# another one as much likelier.
_NATS = 25.0


def plain_antenna_faults(received: Tensor) -> tuple[Fault, ...]:
    """The dead antennas and the copies in samples [batch, ap, symbol, antenna] over the noise."""
    streams = received.transpose(0, 1).flatten(1, 2).to(torch.complex128)
    if streams.shape[1] < _FEWEST_SAMPLES:
        return ()
    gram = streams.mH @ streams / streams.shape[1]
    level = gram.diagonal(dim1=1, dim2=2).real
    dead = (level < _OF_THE_NOISE) & (level < _OF_THE_LOUDEST * level.amax(1, keepdim=True))
    own = level[:, None] - power(gram) / (level[..., None] + 1e-300)  # of a column, beside a row
    alike = (own < _OWN_NOISE) & (own < _OWN_POWER * level[:, None]) & ~dead[..., None]
    copied = alike.triu(1).any(1) & ~dead
    return *_faults(dead, "dead antenna"), *_faults(copied, "copied antenna")


def noisy_antennas(expected: Expected) -> tuple[Fault, ...]:
    """Those that do not follow the senders which the AP's others follow."""
    gains = expected.gains_over_white().sum(0)
    return _faults((gains < -_NATS) & (gains.amax(1, keepdim=True) > _NATS), "noisy antenna")


def sound_antennas(faults: Iterable[Fault], num_aps: int, num_antennas: int) -> Tensor:
    """[ap, antenna], bool."""
    sound = torch.ones(num_aps, num_antennas, dtype=torch.bool, device="cpu")
    for fault in faults:
        if fault.cause in OF_ANTENNAS:
            sound[fault.ap, int(fault.size)] = False
    return sound


def _faults(marked: Tensor, cause: Cause) -> tuple[Fault, ...]:
    return tuple(Fault(ap, cause, antenna) for ap, antenna in marked.nonzero().tolist())
