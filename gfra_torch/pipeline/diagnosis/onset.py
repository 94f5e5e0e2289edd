"""The windows of a recording in which the senders leave far more of the samples than elsewhere."""

from collections.abc import Callable

import torch
from torch import Tensor

# A stretch has at least this many of the examined windows, and leaves this many out.
_INSIDE, _OUTSIDE = 3, 3
# Its logarithm of what is left lies this much above the others', and this many standard errors.
_HIGHER, _ERRORS = 0.15, 8.0
# A window in which nobody sends shows nothing, so an edge is sought with this many at a time.
_PROBED = 3


def worse_windows(
    places: list[int], left: Tensor, count: int, measure: Callable[[slice], Tensor]
) -> range | None:
    """The stretch, among `count` windows, that stands out at one AP or at all together.

    Args:
        places, left: The examined windows, and the power that their senders leave, [window, ap].
        measure: Gives that for other windows, between which the edges are found by bisection.
    """
    series = _series(left)
    total = len(places)
    spans = [
        (first, end)
        for first in range(total)
        for end in range(first + _INSIDE, total + 1)
        if total - (end - first) >= _OUTSIDE
    ]
    if not spans:
        return None
    firsts, ends = torch.tensor(spans, device="cpu").T[..., None]
    numbers = torch.arange(total, device="cpu")
    inside = ((numbers >= firsts) & (numbers < ends)).to(series)
    (high, high_error), (low, low_error) = (_mean(series, each) for each in (inside, 1 - inside))
    errors = (high - low) / (high_error + low_error + 1e-6).sqrt() * (high - low > _HIGHER)
    best, which = divmod(int(errors.argmax()), series.shape[1])
    if errors[best, which] < _ERRORS:
        return None
    middle = (high + low)[best, which] / 2

    def is_worse(first: int, end: int) -> bool:
        return bool((_series(measure(slice(first, end)))[:, which] > middle).any())

    def edge(sound: int, worse: int) -> int:
        while abs(worse - sound) > 1:
            probe = (sound + worse) // 2
            up_to = max(sound + 1, probe - _PROBED + 1), probe + 1
            if is_worse(*up_to if sound < worse else (probe, min(sound, probe + _PROBED))):
                worse = probe
            else:
                sound = probe
        return worse

    first, end = spans[best]
    start = edge(places[first - 1], places[first]) if first else 0
    return range(start, edge(places[end], places[end - 1]) + 1 if end < total else count)


def _series(left: Tensor) -> Tensor:
    """[window, ap + 1]: logarithms, with their mean over the APs last."""
    each = left.cpu().double().clamp_min(0.5).log()
    return torch.cat([each, each.mean(1, keepdim=True)], 1)


def _mean(series: Tensor, marks: Tensor) -> tuple[Tensor, Tensor]:
    """[span, series]: the mean of the marked windows, and its variance, which is taken to be no
    less than that from one window to the next."""
    count = marks.sum(1, keepdim=True)
    mean = marks @ series / count
    spread = (marks @ series.square() - count * mean.square()) / (count - 1)
    return mean, spread.maximum(series.diff(dim=0).square().median(0).values) / count
