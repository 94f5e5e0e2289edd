"""The shift or the carrier offset that all APs share, where no senders are known to go by."""

import dataclasses
from functools import cache

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.tensors import power
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.priors.channel_prior import Basis, ChannelPrior
from gfra_torch.detection.receiver import as_helper
from gfra_torch.detection.windows import Windows
from gfra_torch.pipeline.diagnosis.alignment import LEAST_CARRIER, Alignment
from gfra_torch.pipeline.diagnosis.signals import Signals
from gfra_torch.runtime.execution import Request

# The search looks at no more than these.
_WINDOWS, _APS, _ANTENNAS = 6, 24, 16
# A wrong alignment never converges, so the trials stop early.
_ROUNDS = 12
# Another alignment must explain this share more, and this many nats beyond.
_BETTER, _NATS = 0.04, 40.0


def common_alignment(observation: Observation, prior: ChannelPrior, request: Request) -> Alignment:
    """The alignment whose senders make the samples likeliest; the plain one unless it is clear."""
    some = spread_windows(observation, _WINDOWS)
    length = some.codebook.window_length
    waveform = some.codebook.sent_on()
    in_time = waveform.in_time(some.received, 2)

    @cache
    def explained(alignment: Alignment) -> float:
        """Scaled to whole windows."""
        undone = dataclasses.replace(
            some, received=waveform.from_time(alignment.undone(in_time), 2)
        )
        own = _PartlyHeld(prior, alignment) if alignment.late else prior
        with some.device:
            receiver = as_helper(Robust(channel_prior=own, num_iterations=_ROUNDS), request)
        held = length - abs(alignment.late)
        return (
            Signals.of(undone, receiver(undone).column_score, own).explained_nats(held)
            * length
            / held
        )

    plain = Alignment()
    shift, turn = _proposed(some)
    # Most pilots also fit a sample or two to either side, at another offset.
    best = max(shift, plain, key=explained)
    while True:
        near = [best.late + step for step in (0, -1, 1) if abs(best.late + step) <= length // 2]
        if (better := max(map(Alignment, near), key=explained)) == best:
            break
        best = better
    if abs(turn.carrier) > LEAST_CARRIER:
        best = max(best, turn, key=explained)
    # Far from the plain alignment, little of what that explains would be left.
    distance = min(1, abs(best.carrier) * length / 2 + abs(best.late) / length)
    # Fewer samples are easier to explain, so the opposite shift must do clearly worse too.
    rival = max(explained(plain), explained(Alignment(-best.late)))
    least = rival + (_BETTER + distance / 2) * abs(rival) + _NATS
    return best if explained(best) > least else plain


def _proposed(observation: Observation) -> tuple[Alignment, Alignment]:
    """The shift, and the carrier offset, under which a correlator's outputs are most skewed."""
    book = observation.codebook
    length = book.window_length
    in_time = book.sent_on().in_time
    received = in_time(observation.received[:, :_APS, :, :_ANTENNAS], 2).to(torch.complex64)
    level = power(received).mean((2, 3))[..., None] + 1e-30
    received = received * level.rsqrt()[..., None]
    weight = torch.ones_like(level)
    if observation.snr is not None and observation.links is None:
        snr = book.per_column(observation.snr[:, :_APS]).float()
        weight = snr / (snr + level * length / 4)
    weight = weight / (weight.square().sum(1, keepdim=True) + 1e-30).sqrt()
    pilots = in_time(book.matrix, 0).to(received)
    adjoint = pilots.conj().resolve_conj()

    @cache
    def skewness(alignment: Alignment) -> float:
        energy = power(pilots[alignment.held(length, pilots.device)]).sum(0).clamp_min(0.1)
        outputs = power(alignment.undone(received).mT.contiguous() @ adjoint).mean(2) / energy
        fused = (weight * (outputs - outputs.mean(2, keepdim=True))).sum(1)
        return float(fused.pow(3).mean() / (fused.square().mean() ** 1.5 + 1e-30))

    shift = max(map(Alignment, range(-(length // 2), length // 2 + 1)), key=skewness)
    turn = max((Alignment(0, step / (2 * length)) for step in range(-length, length)), key=skewness)
    fine = (turn.carrier + step / (16 * length) for step in range(-4, 5))
    return shift, max((Alignment(0, carrier) for carrier in fine), key=skewness)


class _PartlyHeld(ChannelPrior):
    """A prior for `Alignment.undone` windows: its modes end where the recorded samples do."""

    def __init__(self, whole: ChannelPrior, alignment: Alignment) -> None:
        self.whole = whole
        self.alignment = alignment
        self.num_modes = whole.num_modes
        self.expected = whole.expected

    def basis(self, windows: Windows) -> Basis:
        waveform = windows.codebook.sent_on()
        shapes = waveform.in_time(self.whole.basis(windows).shapes)
        held = self.alignment.held(shapes.shape[-1], shapes.device)
        return Basis(windows, waveform.from_time(shapes * held))

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        return self.whole.link_shares(windows)
