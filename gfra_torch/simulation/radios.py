"""What the APs' radios make of their samples: faults and converters, or a user's own stage."""

import math

import torch
from torch import Tensor

from gfra_torch.channel.quantiser import quantised
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.waveform import Waveform, phasor
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.stages import Stage


def through_radios(
    frames: Tensor, waveform: Waveform, settings: Settings, own: Stage | None, draw: Draw
) -> tuple[Tensor, Tensor | None]:
    """Frames [batch, ap, symbol, antenna], and the power [batch, ap] of any converter's error.

    A radio acts on the samples in time.
    """
    if own is None and not settings.has_faults and settings.adc_bits is None:
        return frames, None
    frames, error = waveform.in_time(frames, 2), None
    if own is not None:
        frames = own(frames, generator=draw.generator("radio"), shape=frames.shape).to(frames)
    if settings.has_faults:
        frames = _with_faults(frames, settings, draw)
    if settings.adc_bits is not None:
        frames, error = quantised(frames, settings.adc_bits)
    return waveform.from_time(frames, 2), error


def _with_faults(frames: Tensor, settings: Settings, draw: Draw) -> Tensor:
    """Frames [batch, ap, symbol, antenna] with the faults, in the order of a radio's stages."""
    aps = settings.aps_at_fault(frames.shape[1])
    stream = frames[:, aps].transpose(0, 1).flatten(1, 2)  # [ap, sample, antenna]
    rms = power(stream).mean((1, 2), keepdim=True).sqrt()
    time = torch.arange(stream.shape[1], dtype=torch.float64)[:, None]
    generator = draw.lasting.generator("faults")
    tone_phase, dc_phase = uniform(generator, 2, len(aps), 1, stream.shape[2])
    frequency = uniform(generator, len(aps), 1, 1)

    if settings.last_antenna is not None:
        own = generator if draw.slot is None else draw.generator("faults")
        noise = complex_normal(own, *stream.shape[:2]).to(stream)
        last = {"dead": 0 * noise, "copy": stream[..., 0], "noise": noise}[settings.last_antenna]
        stream = torch.cat([stream[..., :-1], last[..., None]], -1)
    stream = stream * phasor(time * settings.ap_frequency_offset_hz / settings.bandwidth_hz)
    if settings.tone_db is not None:
        stream = stream + rms * _amplitude(settings.tone_db) * phasor(frequency * time + tone_phase)
    if settings.iq_image_db is not None:
        stream = stream + _amplitude(settings.iq_image_db) * stream.conj()
    if settings.dc_offset_db is not None:
        stream = stream + rms * _amplitude(settings.dc_offset_db) * phasor(dc_phase)
    stream[:, len(frames) // 2 * frames.shape[2] :] *= _amplitude(settings.level_jump_db)

    parts = torch.stack([stream.real, stream.imag])
    if settings.clip_db is not None:
        rail = rms * _amplitude(settings.clip_db) / math.sqrt(2)
        parts = parts.clamp(-rail, rail)
    if settings.wrap_db is not None:
        rail = rms * _amplitude(settings.wrap_db) / math.sqrt(2)
        parts = (parts + rail).remainder(2 * rail) - rail
    stream = torch.complex(*(parts.flip(0) if settings.swap_iq else parts))
    stream = stream.roll(-settings.late_samples, 1)

    faulty = frames.clone()
    faulty[:, aps] = stream.unflatten(1, (len(frames), -1)).transpose(0, 1)
    return faulty


def _amplitude(level_db: float) -> float:
    return math.pow(10, level_db / 20)
