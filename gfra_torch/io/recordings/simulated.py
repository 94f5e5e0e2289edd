"""Writing windows as a recording, with their truth beside it."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch

from gfra_torch.core.links import at_links
from gfra_torch.core.truth import Batch
from gfra_torch.core.waveforms.stated import grid_scalars
from gfra_torch.core.windowed import distinct
from gfra_torch.io.arrays.named import write_arrays
from gfra_torch.io.recordings import recording, truth_file


def write_recording(
    path: Path, batch: Batch, settings: Mapping[str, object], dtype: torch.dtype = torch.complex64
) -> None:
    """Write a batch in physical units, and beside it its truth and its settings."""
    observation = batch.observation
    truth = batch.truth
    codebook = observation.codebook
    noise = observation.noise_power
    arrays: dict[str, object] = {
        "received": (observation.received * noise.sqrt()[:, None, None]).to(dtype),
        "pilots": codebook.pilots,
        "pilot_lengths": codebook.pilot_lengths,
        "noise_power": noise,
        "offset_bits": codebook.offset_bits,
    }
    if observation.snr is not None:
        energy = at_links(codebook.pilot_energy.expand(len(batch), -1), observation.links)
        arrays["gains"] = observation.snr * noise[:, None] / energy
    arrays |= {
        "links": observation.links,
        "activity_probability": observation.activity_probability,
        "known_offset": observation.known_offset,
    }
    if observation.extra_noise is not None:
        arrays["extra_noise_power"] = observation.extra_noise * noise
    known: dict[str, object] = {"active": truth.active}
    if truth.has_offsets:
        known["offset"] = truth.offset
    if truth.has_channels:
        known["channels"] = truth.channels
    if truth.payload is not None:
        known["payload"] = truth.payload.byte()
    if codebook.offset_bits:
        known["bits"] = codebook.decode(truth.offset)
    if truth.arrivals is not None:
        known["timing"] = truth.timing
        if truth.timing is not None and (rate := codebook.sent_on().sample_rate_hz):
            known["timing_s"] = (truth.timing - truth.offset) / rate
    packets = observation.packet_format
    block = observation.received_data
    if packets is not None and block is not None:
        arrays["received_data"] = (block * noise.sqrt()[:, None, None]).to(dtype)
        arrays["payload_bits"] = packets.payload_bits
        arrays["num_symbols"] = packets.num_symbols
        arrays["bits_per_symbol"] = packets.bits_per_symbol
        arrays["ldpc"] = packets.code_name == "ldpc"
    known |= {"settings": json.dumps(settings), "format_version": truth_file.FORMAT_VERSION}
    arrays |= grid_scalars(codebook.waveform) | {"format_version": recording.FORMAT_VERSION}
    if observation.spatial_covariance is not None:
        covariance = distinct(observation.spatial_covariance).to(dtype).squeeze(0)
        arrays["spatial_covariance"] = covariance.resolve_conj()
    for target, values in ((truth_file.truth_path(path), known), (path, arrays)):
        write_arrays(target, {k: np.asarray(v) for k, v in values.items() if v is not None})
