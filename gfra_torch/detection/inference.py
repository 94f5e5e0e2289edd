"""What `Receiver.infer` returns."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from gfra_torch.core.errors import require
from gfra_torch.core.estimate import Compiled
from gfra_torch.detection.windows import Windows


class Inference(tuple[Tensor, Tensor]):
    """The pair of statistic and mean, with whatever else a receiver has to report.

    Attributes:
        settled, mode_mean, compiled, in_double, covariance_trust: As in the `Estimate`, or None.
        tap_shares: The same, but for each column in place of each UE; 0 where none are inferred.
        link_snr: Likewise.
    """

    settled: Tensor | None
    mode_mean: Tensor | None
    compiled: Tensor | None
    tap_shares: Tensor | None
    in_double: Tensor | None
    covariance_trust: Tensor | None
    link_snr: Tensor | None

    def __new__(
        cls,
        statistic: Tensor,
        mean: Tensor,
        settled: Tensor | None = None,
        mode_mean: Tensor | None = None,
        compiled: Tensor | None = None,
        tap_shares: Tensor | None = None,
        in_double: Tensor | None = None,
        covariance_trust: Tensor | None = None,
        link_snr: Tensor | None = None,
    ) -> "Inference":
        pair = super().__new__(cls, (statistic, mean))
        pair.settled = settled
        pair.mode_mean = mode_mean
        pair.compiled = compiled
        pair.tap_shares = tap_shares
        pair.in_double = in_double
        pair.covariance_trust = covariance_trust
        pair.link_snr = link_snr
        return pair

    @classmethod
    def checked(cls, answer: object, windows: Windows, receiver: str) -> "Inference":
        """Any of the answers that `infer` may give. With no mean, it gets one with no antennas."""
        pair = answer if isinstance(answer, tuple | list) else (answer, None)
        require(
            len(pair) == 2 and isinstance(pair[0], Tensor) and isinstance(pair[1], Tensor | None),
            f"{receiver}.infer must return a statistic, or a statistic and the channels' mean",
        )
        statistic, mean = pair
        batch, num_aps, _, num_antennas = windows.received.shape
        codebook = windows.codebook
        require(
            statistic.shape in ((batch, codebook.num_columns), (batch, codebook.num_ues))
            and not statistic.is_complex(),
            f"{receiver}.infer must return real scores of shape [batch, column] = "
            f"[{batch}, {codebook.num_columns}] or [batch, ue] = [{batch}, {codebook.num_ues}], "
            f"got {list(statistic.shape)}",
        )
        shape = batch, num_aps, windows.num_columns
        require(
            mean is None or mean.shape == (*shape, num_antennas),
            f"{receiver}.infer must return None or a mean of shape [batch, ap, column, antenna] = "
            f"{[*shape, num_antennas]}",
        )
        require(
            mean is None or statistic.shape[1] == codebook.num_columns,
            f"{receiver}.infer returns channels, so it must score each column and not each UE",
        )
        more = answer if isinstance(answer, cls) else cls(statistic, mean)
        ran = Compiled.NOTHING if windows.backend is None else windows.backend.ran
        return cls(
            statistic if statistic.is_floating_point() else statistic.to(windows.received.real),
            windows.received.new_zeros(*shape, 0) if mean is None else mean.to(windows.received),
            more.settled,
            more.mode_mean,
            statistic.new_full((batch,), ran, dtype=torch.uint8)
            if more.compiled is None
            else more.compiled,
            more.tap_shares,
            statistic.new_full(
                (batch,), windows.received.dtype == torch.complex128, dtype=torch.bool
            ),
            more.covariance_trust,
            more.link_snr,
        )

    def what_ran(self) -> dict[str, Tensor]:
        """The estimate's fields that say so."""
        ran = {
            "compiled": self.compiled,
            "in_double": self.in_double,
            "covariance_trust": self.covariance_trust,
        }
        return {name: values for name, values in ran.items() if values is not None}

    def like(self, received: Tensor) -> "Inference":
        """The same in the precision of these samples."""
        dtype = received.dtype
        own = (self[0].dtype, self[1].dtype)
        if own == (dtype.to_real(), dtype):
            return self
        return self.mapped(
            lambda x: x.to(
                dtype if x.is_complex() else dtype.to_real() if x.is_floating_point() else x.dtype
            )
        )

    def with_statistic(self, statistic: Tensor) -> "Inference":
        """The same with another statistic."""
        return Inference(statistic, self[1], *self._tensors()[2:])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Inference":
        """`change` of each tensor."""
        return combined(lambda alone: change(alone[0]), [self])

    def _tensors(self) -> tuple[Tensor | None, ...]:
        more = self.compiled, self.tap_shares, self.in_double, self.covariance_trust
        return *self, self.settled, self.mode_mean, *more, self.link_snr


def combined(join: Callable[[list[Tensor]], Tensor], parts: Sequence[Inference]) -> Inference:
    """`join` of the parts' statistics, of their means, and of all else that each of them has."""

    def joined(*values: Tensor) -> Tensor | None:
        return None if any(each is None for each in values) else join(list(values))

    return Inference(*tree_map(joined, *(part._tensors() for part in parts)))


def in_order(places: Sequence[Sequence[int]], parts: Sequence[Inference]) -> Inference:
    """Join chunks whose windows belong at these places."""
    joined = parts[0] if len(parts) == 1 else combined(torch.cat, parts)
    every = [place for some in places for place in some]
    if every == sorted(every):
        return joined
    order = torch.tensor(every, device="cpu").argsort()
    return joined.mapped(lambda values: values[order])
