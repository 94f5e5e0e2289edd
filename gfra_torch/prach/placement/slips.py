"""Warnings that the bursts lie elsewhere than the stated occasions."""

import statistics
from collections.abc import Sequence

import numpy as np
import torch

from gfra_torch.core.errors import warn
from gfra_torch.prach.demodulation import Layout
from gfra_torch.prach.placement.bursts import Burst, Locator, loudest
from gfra_torch.prach.placement.streams import Occasions

# Another place must be likelier by this much, in nats.
_SURE = 12.0
# A burst may start so many samples of the sequence outside its zone: its edges are not sharp.
_SLACK = 4.0


def warn_of_slips(
    locator: Locator, occasions: Occasions, places: Sequence[int], rate_hz: float, is_all: bool
) -> None:
    """Examine these places among the occasions. If they have no burst though `is_all` of the
    capture was read, examine its loudest spot."""
    size = len(occasions.layouts)
    found = (
        _located(locator, occasions.layouts[p % size], occasions.times[p // size]) for p in places
    )
    bursts = [burst for burst in found if burst]
    if is_all and not bursts:
        bursts = _elsewhere(locator, occasions)
    if not bursts:
        return
    cell = locator.cell
    starts = [start for burst in bursts if (start := _slipped(burst, cell.zone)) is not None]
    if starts:
        late_s = statistics.median(starts) * cell.sample_s
        warn(
            f"{len(starts)} of {len(bursts)} burst(s) examined start about {1e6 * abs(late_s):.1f} "
            f"µs {'after' if late_s > 0 else 'before'} their occasion, so preambles are wrong or "
            f"missed; moving first_sample by {late_s * rate_hz:+.0f} would fit. "
            + (
                "Or their devices lie beyond the zone of cyclic_shift"
                if late_s > 0
                else "NR's devices send early by timing_advance_offset_s"
            )
            + "; without frame timing, use search"
        )
    shifts, fits = bursts[0].shifts, torch.stack([burst.by_shift for burst in bursts]).sum(0)
    stated = fits[shifts == 0].max() if (shifts == 0).any() else fits.min()
    if (shift := int(shifts[fits.argmax()])) and fits.max() > stated + _SURE:
        warn(
            f"the bursts lie {abs(shift)} subcarrier(s) {'above' if shift > 0 else 'below'} the "
            "stated frequency, so preambles are wrong or missed; moving centre_hz by "
            f"{shift * cell.subcarrier_spacing_hz:+.10g} would fit"
        )


def _located(locator: Locator, layout: Layout, time: float) -> Burst | None:
    """Some roots sweep the band once, so that a slip in time leaves a part of it empty, and the
    reverse. Where both seem wrong, one is judged again with the other put right."""
    burst = locator.around(layout, time)
    start = None if burst is None else _slipped(burst, locator.cell.zone)
    if burst is None or start is None or not (shift := int(burst.shifts[burst.by_shift.argmax()])):
        return burst
    on_time = locator.around(layout, time + start * layout.period / layout.length)
    if on_time is not None and not on_time.shifts[on_time.by_shift.argmax()]:
        return burst._replace(by_shift=on_time.by_shift)
    tuned = locator.around(layout._replace(lowest=layout.lowest + shift), time)
    return burst if tuned is None else burst._replace(by_start=tuned.by_start)


def _slipped(burst: Burst, zone: int) -> float | None:
    """Its start, if that is surely outside the zone."""
    within = (burst.starts > -_SLACK) & (burst.starts < zone + _SLACK)
    stated = burst.by_start[within].max() if within.any() else burst.by_start.min()
    is_sure = burst.by_start.max() > stated + _SURE
    return float(burst.starts[burst.by_start.argmax()]) if is_sure else None


def _elsewhere(locator: Locator, occasions: Occasions) -> list[Burst]:
    """Any burst at the loudest spot, as seen from the nearest occasion."""
    spot = loudest(locator, occasions.layouts[0])
    if spot is None or (burst := _located(locator, *spot)) is None:
        return []
    layout, time = spot
    late = time - occasions.times[np.abs(occasions.times - time).argmin()]
    nearest = min(occasions.layouts, key=lambda each: abs(layout.lowest - each.lowest))
    higher = round(layout.lowest - nearest.lowest)
    starts = burst.starts + late * layout.length / layout.period
    return [burst._replace(starts=starts, shifts=burst.shifts + higher)]
