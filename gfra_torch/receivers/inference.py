"""What `Receiver.infer` returns."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


class Inference(tuple[Tensor, Tensor]):
    """The pair of statistic and mean, and in `more` whatever else a receiver has to report.

    That may be `settled` [batch], and `mode_mean` as in the `Estimate`.
    """

    more: dict[str, Tensor]

    def __new__(cls, statistic: Tensor, mean: Tensor, **more: Tensor) -> "Inference":
        pair = super().__new__(cls, (statistic, mean))
        pair.more = more
        return pair

    def mapped(self, change: Callable[..., Tensor], *others: "Inference") -> "Inference":
        """`change` of each tensor, with the same one of the others as further arguments."""
        more = {k: change(v, *(other.more[k] for other in others)) for k, v in self.more.items()}
        return Inference(*(change(*same) for same in zip(self, *others, strict=True)), **more)


def in_order(places: Sequence[Tensor], parts: Sequence[Inference], sorted_: bool) -> Inference:
    """Join chunks whose windows belong at these places."""
    if len(parts) == 1:
        return parts[0]
    joined = parts[0].mapped(lambda *same: torch.cat(same), *parts[1:])
    if sorted_:
        return joined
    order = torch.cat(list(places)).argsort()
    return joined.mapped(lambda values: values[order])
