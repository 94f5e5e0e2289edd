"""Bringing captures that were tuned to different frequencies to one."""

from collections import Counter
from collections.abc import Sequence

from gfra_torch.core.errors import require, warn
from gfra_torch.io.recordings.stream import Capture

# As a share of the symbol rate: a shift this small loses nothing of a signal that fills the band.
_NEGLIGIBLE = 0.01


def common_frequency(
    captures: Sequence[Capture], samples_per_symbol: float, roll_off: float
) -> float | None:
    """The core:frequency of most samples. The others must still hold the signal's whole band."""
    tuned = [
        (capture, segment.frequency_hz, segment.samples)
        for capture in captures
        for segment in capture.segments
        if segment.frequency_hz is not None
    ]
    samples = Counter[float]()
    for _, frequency_hz, count in tuned:
        samples[frequency_hz] += count
    if len(samples) < 2:
        return None
    common = samples.most_common(1)[0][0]
    # In symbol rates: from the signal's edge to that of the capture's band.
    room = max(_NEGLIGIBLE, (samples_per_symbol - 1 - roll_off) / 2)
    others = [(capture, hz) for capture, hz, _ in tuned if hz != common]
    for capture, frequency_hz in others:
        finding = (
            f"{capture.name} has core:frequency {frequency_hz:.12g} Hz, but most samples have "
            f"{common:.12g}"
        )
        require(capture.rate, f"{finding}, and without core:sample_rate that cannot be corrected")
        require(
            abs(frequency_hz - common) <= room * (capture.rate or 0) / samples_per_symbol,
            f"{finding}, so it does not hold the signal's whole band",
        )
    names = list(dict.fromkeys(capture.name for capture, _ in others))
    more = f" and {len(names) - 1} more" * (len(names) > 1)
    warn(f"{names[0]}{more}: shifted to the core:frequency of most samples, {common:.12g} Hz")
    return common
