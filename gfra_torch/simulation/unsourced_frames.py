"""A frame of unsourced codewords, through a scenario's channels."""

from dataclasses import fields

import torch
from torch import Tensor

from gfra_torch.access.unsourced_code import UnsourcedCode
from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.waveforms.single_carrier import pulse_taps, shifted
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.simulation.fading import Links, sinusoids
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario, require_drawable, require_stages_followed
from gfra_torch.simulation.settings.radios import FaultSettings, WaveformSettings
from gfra_torch.simulation.settings.ues import ActivitySettings, PacketSettings, PilotSettings

_OF_THE_CODE = ActivitySettings, PilotSettings, PacketSettings, WaveformSettings
_NOT_SIMULATED = (
    *(field.name for field in fields(FaultSettings)),
    *("speed_m_per_s", "adc_bits", "links_per_ap", "plan", "power_mw", "spatial_covariance"),
    *("gain_error_db", "gain_bias_db", "noise_error_db", "angle_error_deg", "phase_error_deg"),
    *("activity", "fading", "radio"),
)
# The pulse is cut off this many symbols beyond the earliest and the latest path.
_TAILS = 6


def require_for_frames(scenario: Scenario) -> None:
    """Refuse the settings that frames cannot follow."""
    require_stages_followed(scenario, "unsourced frames")
    for name in ("pilots", *(field.name for group in _OF_THE_CODE for field in fields(group))):
        require(
            not scenario.is_set(name),
            f"{name} has no effect on unsourced frames: the code and num_senders decide that",
        )
    for name in _NOT_SIMULATED:
        require(not scenario.is_set(name), f"{name} is not simulated for unsourced frames")


def require_frame_fits(code: UnsourcedCode, scenario: Scenario, num_senders: int) -> None:
    """Refuse a frame that is too large, before any of it is drawn."""
    num_aps, num_antennas = scenario.num_aps, scenario.num_antennas
    require_memory(
        f"one frame with num_senders {num_senders}, symbols {code.symbols}, num_aps {num_aps}, "
        f"num_antennas {num_antennas}",
        32 * code.symbols * (num_senders + num_aps * num_antennas),
        "lower one of these",
    )
    crowd = scenario.replace(num_ues=num_senders, num_active=num_senders)
    require_drawable(crowd, needs_all_links=True)


@torch.no_grad()
def unsourced_frame(
    code: UnsourcedCode, scenario: Scenario, num_senders: int, draw: Draw
) -> tuple[Tensor, Tensor]:
    """Random messages [sender, bit], and what arrives [ap, symbol, antenna] in noise of power 1.

    A transmit power is the mean over all symbols of the frame. Channels stay as they are within it.
    """
    with torch.device("cpu"):
        scenario = scenario.replace(num_ues=num_senders, num_active=num_senders)
        sampler = Sampler(scenario, scenario.inputs, 1, draw)
        messages = uniform(draw.generator("payload"), num_senders, code.bits) < 0.5
        share = 2 * uniform(draw.generator("carrier"), num_senders, 1) - 1
        carrier = share * scenario.in_force("frequency_offset_hz") / scenario.bandwidth_hz
        codewords = code.encode(messages) * phasor(carrier * torch.arange(code.symbols)).to(
            torch.complex64
        )

        snr = sampler.snr() / sampler.codebook.pilot_energy
        links = Links(snr, sampler.delays(), sampler.unit_paths(), None, sampler.scattering)
        senders = torch.arange(num_senders)[None, None]
        ((amplitudes, *_),) = sinusoids(scenario, links, senders, draw.generator("fading"))
        taps = (amplitudes * snr.sqrt()[..., None, None])[0].to(
            torch.complex64
        )  # [ap, sender, path, antenna]
        lags = torch.zeros(1, dtype=torch.long)
        if links.delays is not None:
            delays = links.delays.paths[0]
            first, last = int(delays.min()) - _TAILS, int(delays.max()) + _TAILS
            require_memory(
                f"one frame whose paths lie up to {last - first} symbols apart",
                (last - first) * (16 * codewords.numel() + 32 * taps.numel()),
                "lower num_senders or symbols, or shorten the delays, as with area_side_m",
            )
            lags = torch.arange(first, last + 1)
            taps = pulse_taps(delays, lags, scenario.roll_off).to(taps) @ taps
        arrived = torch.einsum("ksg,lkga->lsa", shifted(codewords, lags), taps)
        return messages, arrived + complex_normal(draw.generator("noise"), *arrived.shape).to(
            torch.complex64
        )
