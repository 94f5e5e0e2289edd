"""Judging each AP and antenna by itself: by its samples, and against the senders found."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gfra_torch.core.errors import COUNTED, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power
from gfra_torch.pipeline.dc_offset import DcOffsets, shows_offset
from gfra_torch.pipeline.diagnosis import samples
from gfra_torch.pipeline.diagnosis.alignment import LEAST_CARRIER, Match, matches
from gfra_torch.pipeline.diagnosis.expected import Expected
from gfra_torch.pipeline.diagnosis.health import ApHealth, Fault, described

_PER_DB = math.log(10) / 10
# An AP's noise stands out from this logarithm on, with this many standard errors beyond, and if it
# is this share of the AP's power.
_NOISIER, _ERRORS, _SHARE = 0.3, 5.0, 0.15
# In a few windows alone, it must be this many times the usual.
_BURST = 10.0
# A tone has this many times the power that the model expects at its frequency.
_LOUD_TONE = 3.0
# In standard errors: a match that is no chance, and what another alignment must add to it.
_MATCHED, _BETTER = 8.0, 6.0
# An AP that has less than this of the usual match hears something else.
_UNMATCHED = 0.3
# That takes this many windows times antennas: with fewer, its loudest sender may have faded.
_FADES = 12
# The most that fading lowers the logarithm of one antenna's power in one window.
_FADING = 6.0
# In dB: one jump of the level, its swings between windows, and a lasting error.
_JUMP, _SWING, _WRONG_LEVEL = 3.0, 8.0, 7.0
_OFFSET_STEPS = 2
# Pilots whose square has a larger mean look like an imbalance by themselves.
_REAL_PILOTS = 0.5


def dc_faults(offsets: DcOffsets) -> tuple[Fault, ...]:
    """A finding for each AP that has an offset."""
    return tuple(Fault(ap, "dc offset", _decibels(offsets.share[ap])) for ap in offsets.aps)


def say_removed(offsets: DcOffsets, source: str = "") -> None:
    """Warn that these offsets were taken out, if there are any."""
    if faults := described(dc_faults(offsets), len(offsets.share)):
        warn(f"removed each antenna's mean over {source or 'the recording'}{COUNTED}: {faults}")


def offsets_beside(expected: Expected, observation: Observation, sound: Tensor) -> DcOffsets:
    """The DC offsets that the senders do not explain, by generalised least squares.

    They show in a single window, where a plain mean is mostly that of the senders. Each is held
    against the same estimate at the other frequencies, which any misfit raises as well. The noise
    is that of the `sound` [ap, antenna] antennas.
    """
    extra = 0 if observation.extra_noise is None else observation.extra_noise
    unit = (observation.noise_power * (1 + extra)).sqrt()[..., None, None]
    spectra = power(torch.fft.fft(expected.directions, dim=2))
    values = torch.zeros_like(expected.samples[0, :, :1])
    shares = (sound / sound.sum(1, keepdim=True).clamp_min(1)).to(spectra)[..., None]
    for _ in range(_OFFSET_STEPS):  # an offset that is still there would pass for noise
        rest = expected.samples - values / unit
        noise = expected.likeliest_noise(power(expected.directions.mH @ rest) @ shares)
        inverse = expected.hears[..., None] / (noise + expected.signal)
        matched = (torch.fft.fft(expected.matrix(inverse) @ rest, dim=2) / unit).sum(0)
        weight = (spectra @ inverse[..., None] / unit**2).sum(0) + 1e-300  # [ap, frequency, 1]
        values = values + (matched / weight)[:, :1]
    elsewhere = (power(matched) / weight)[:, 1:].mean(1).nan_to_num(torch.inf).clamp_min(1)
    surprise = (power(values) * weight[:, :1])[:, 0] / elsewhere
    looks = expected.hears.sum(0).clamp(1, surprise.shape[1])
    values = values[:, 0] * shows_offset(surprise, looks)[:, None]
    whole = (expected.energies.mean(-1) * unit[..., 0, 0] ** 2).mean(0)
    return DcOffsets(values, power(values).mean(1) / whole.clamp_min(1e-300))


def sample_faults(observation: Observation) -> tuple[Fault, ...]:
    """What shows without gains and senders."""
    received = observation.received
    in_time = observation.codebook.sent_on().in_time
    pilots = in_time(observation.codebook.matrix.T)
    toned, frequency = samples.tones(observation)
    clipped = samples.clipped_share(received)
    image = samples.image_ratio(in_time(received, 2))
    image = image * (pilots.square().sum(1).abs().mean() < _REAL_PILOTS)
    return (
        *(Fault(ap, "clipping", float(clipped[ap])) for ap in _marked(clipped)),
        *(Fault(ap, "tone", float(frequency[ap])) for ap in _marked(toned)),
        *(Fault(ap, "iq imbalance", _decibels(image[ap])) for ap in _marked(image)),
    )


def ap_health(observation: Observation, expected: Expected | None) -> ApHealth:
    """The faults that the samples show, and those that take the senders too."""
    faults = sample_faults(observation)
    level_db = (power(observation.received).mean((0, 2, 3)) + 1e-30).log().cpu() / _PER_DB
    if expected is None:
        return ApHealth(faults, level_db)
    judge = _Judge(expected, samples.rim_share(observation.received), observation.links is not None)
    named = {fault.ap for fault in faults}
    toned = {fault.ap for fault in faults if fault.cause == "tone"}  # a tone lines up anywhere
    aps = (ap for ap in range(len(level_db)) if ap not in toned)
    more = [fault for ap in aps for fault in judge.faults(ap, ap in named)]
    return ApHealth((*faults, *more), level_db, judge.log_noise.cpu() / _PER_DB, judge.match)


class _Judge:
    """Each AP's measures, held against those of the median AP."""

    def __init__(self, expected: Expected, rim: Tensor, has_links: bool) -> None:
        self.has_links = has_links
        self.expected = expected
        self.rim = rim
        self.num_antennas = expected.samples.shape[3]
        self.count = expected.hears.sum(0)
        self.noise = expected.likeliest_noise(expected.energies[..., None])[..., 0]
        stated = expected.noise[..., 0]
        self.log_noise = self._mean((self.noise / stated).log())
        usual = self._usual(self.log_noise).clamp_min(0)
        share = self._mean((self.noise - stated * usual.exp()) / expected.energies.mean(-1))
        self.chance = expected.samples[0, 0].numel() ** -0.5
        least = _NOISIER + _ERRORS * self.chance * (2 / self.count).sqrt() + 1.5 / self.count
        self.noisy = (self.log_noise - usual > least) & (share > _SHARE)
        excess = self.noise / (stated * usual.exp())
        bursts = (excess > _BURST) & (self.noise > 2 * _SHARE * expected.energies.mean(-1))
        self.noisy |= bursts.sum(0) >= (self.count / 8).clamp_min(2)

        self.matches = matches(expected)
        self.match = torch.tensor(
            [m.as_is / max(m.wanted, 1.0) for m in self.matches], device="cpu"
        )
        self.usual_match = float(self._usual(self.match.to(usual)).clamp_max(1))
        self.log_scale = expected.scale.clamp_min(1e-30).log()
        # The model allows loud senders more of a spread than they may have, which makes the scale
        # look low. A level that is truly wrong shows in the samples' whole power too.
        self.log_power = self._mean(
            (expected.energies.mean(-1) / expected.variances.mean(-1)).log()
        )
        self.typical_scale = self.log_scale.where(expected.hears, torch.nan).nanmedian(0).values
        spectra = expected.tone_spectra(self.noise)
        toned, self.frequency = samples.steady_tone(spectra)
        self.toned = toned & (spectra.median(0).values.amax(1) > _LOUD_TONE)

    def faults(self, ap: int, named: bool) -> Iterator[Fault]:
        """The AP's faults. If its samples have `named` one, only a sure alignment adds to that."""
        if not self.count[ap]:
            return
        match = self.matches[ap]
        wanted = match.wanted * self.usual_match
        telling = wanted > 1.5 * _MATCHED and self.count[ap] * self.num_antennas >= _FADES
        unmatched = bool(telling) and match.as_is < _UNMATCHED * wanted
        misfits = bool(self.noisy[ap]) or unmatched
        aligned = list(_misalignments(ap, match, misfits and not named))
        # In a few windows, one far sender can make a stream look a sample late.
        if aligned and (misfits or self.count[ap] >= 8):
            yield from aligned
        elif named:
            return
        elif self.toned[ap]:
            yield Fault(ap, "tone", float(self.frequency[ap]))
        elif misfits and self.rim[ap]:
            yield Fault(ap, "wrapping")
        elif not unmatched and (level := self._level(ap)) is not None:
            yield level
        elif misfits and len(self.count) > 1:  # a lone AP's misfit may be the detector's own
            yield Fault(ap, "unknown")

    def _level(self, ap: int) -> Fault | None:
        """A level that jumps or is wrong, if that explains the samples better than noise does."""
        hears = self.expected.hears[:, ap]
        own = self.log_scale[hears, ap]
        wrong = float(self.typical_scale[ap] - self._usual(self.typical_scale))
        least = _WRONG_LEVEL * _PER_DB + _ERRORS * self.chance / len(own) ** 0.5 + 1 / len(own)
        # The strongest sender may have faded in every one of a few windows.
        fade = _FADING / (len(own) * self.num_antennas) ** 0.5
        shows = wrong > 0 or self.log_power[ap] < min(wrong / 2, -fade)
        # Senders without a link come and go, which swings the level too.
        swing = 0.0 if self.has_links else _spread(own, self.chance)
        if jump := _step(own, self.chance) or swing:
            fault = Fault(ap, "level jump", jump / _PER_DB)
        elif abs(wrong) > least and shows:
            fault = Fault(ap, "level", wrong / _PER_DB)
        else:
            return None
        scaled = self.expected.log_likelihood(self.expected.noise, self.expected.scale[..., None])
        noisier = self.expected.log_likelihood(
            self.noise[..., None].maximum(self.expected.noise), 1.0
        )
        return fault if (scaled - noisier)[hears, ap].sum() > 0 else None

    def _mean(self, values: Tensor) -> Tensor:
        """[batch, ap] to [ap], over the windows that each AP heard."""
        return values.where(self.expected.hears, 0).sum(0) / self.count.clamp_min(1)

    def _usual(self, values: Tensor) -> Tensor:
        heard = values[self.count > 0]
        return heard.median() if len(heard) else values.new_zeros(())


def _step(levels: Tensor, chance: float) -> float:
    """How far the levels [window] move from one steady value to another, or 0 if they do not."""
    best = size = 0.0
    for split in range(3, len(levels) - 2):
        parts = levels[:split], levels[split:]
        scatter = max(chance, *(float(part.std()) for part in parts))
        change = abs(float(parts[0].mean() - parts[1].mean()))
        errors = change / (scatter * (1 / split + 1 / len(parts[1])) ** 0.5)
        if errors > best:
            best, size = errors, change
    return size * (best > _MATCHED and size > _JUMP * _PER_DB)


def _spread(levels: Tensor, chance: float) -> float:
    """How far they swing from window to window, as under gain control, if that is very far."""
    if len(levels) < 8:
        return 0.0
    low, high = levels.quantile(levels.new_tensor([0.15, 0.85])).tolist()
    return float(high - low) * (
        high - low > _SWING * _PER_DB + 2 * chance and high > _JUMP * _PER_DB
    )


def _misalignments(ap: int, match: Match, misfits: bool) -> Iterator[Fault]:
    late, carrier, mirrored = match.alignment
    gain = match.best**2 - max(0.0, match.as_is) ** 2
    clear = match.best > (1.05 if misfits else 1.5) * match.as_is
    if match.wanted < 1 or match.best < _MATCHED or gain < _BETTER**2 or not clear:
        return
    if mirrored:
        yield Fault(ap, "iq swap")
    if late:
        yield Fault(ap, "shift", late)
    if abs(carrier) > LEAST_CARRIER:
        yield Fault(ap, "carrier offset", carrier)


def _marked(values: Tensor) -> list[int]:
    return list(map(int, values.nonzero()[:, 0]))


def _decibels(ratio: Tensor) -> float:
    return float((ratio + 1e-30).log()) / _PER_DB
