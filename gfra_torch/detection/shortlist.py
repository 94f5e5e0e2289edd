"""The likeliest columns, which a costlier model looks at again."""

import torch
from torch import Tensor

from gfra_torch.core.tensors import along, first_marked, pick
from gfra_torch.detection.activity_prior import probabilities
from gfra_torch.detection.windows import Windows

# A window has this many candidates for each sender that it seems to hold, and some to spare.
_PER_SENDER, _SPARE, _ALWAYS = 1.6, 8, 1
# A sure sender's other offsets compete for a place with this share of their probability.
_OTHER_OFFSETS = 0.02


class Candidates:
    """The likeliest columns of each window. No window's choice depends on the rest of its batch.

    Tensors of links are [batch, ap, link, ...]. An AP has a link to each candidate, or with
    `links_per_ap` to those among its own UEs.

    Args:
        log_odds: [batch, column], from the receiver that ran first.
        least: Columns below these log-odds are no candidates, but for the first few.

    Attributes:
        columns, real: [batch, candidate], and false where that only fills up the batch.
        local: [batch, ap or 1, link], the links' places among the AP's own columns.
        linked: The same shape, false where a link only fills up.
        others: [batch, column], the probability of each column that is no candidate.
    """

    def __init__(self, windows: Windows, log_odds: Tensor, least: float = -torch.inf) -> None:
        codebook = windows.codebook
        belief = probabilities(codebook, log_odds)
        by_ue = codebook.per_ue(log_odds)
        self._leader = codebook.per_column(codebook.first_column + by_ue.argmax(-1))
        total = by_ue.logsumexp(-1)
        # In logarithms, as the probabilities of most columns underflow.
        rank = log_odds - codebook.per_column(torch.nn.functional.softplus(total))
        leads = self._leader == torch.arange(codebook.num_columns, device=rank.device)
        discount = ((-total).sigmoid() + _OTHER_OFFSETS).clamp_max(0.99).log()
        rank = rank + codebook.per_column(discount) * ~leads
        counts = (_PER_SENDER * belief.sum(1).nan_to_num(0) + _SPARE).round()
        counts = counts.minimum((rank > least).sum(1) + _ALWAYS)
        most = min(int(counts.max()), codebook.num_columns)
        self.columns = rank.argsort(dim=1, descending=True, stable=True)[:, :most]
        places = torch.arange(most, device=rank.device)
        self.real = places < counts[:, None]
        self._chosen = torch.zeros_like(leads).scatter(1, self.columns, self.real)
        self.others = belief * ~self._chosen
        self._first = log_odds
        self._slot: Tensor | None = None
        self.local, self.linked = self.columns[:, None], self.real[:, None]
        if windows.columns is not None:
            own = windows.in_use(windows.to_aps(self._chosen))
            self.local = first_marked(own)
            self.linked = own.gather(2, self.local)
            slot = torch.zeros_like(self._leader).scatter(
                1, self.columns, places.expand_as(self.real)
            )
            self._slot = windows.to_aps(slot).gather(2, self.local)

    def of_links(self, values: Tensor) -> Tensor:
        """The links' entries of [batch, ap, column]; 0 where a link only fills up."""
        return along(values, self.local) * self.linked

    def to_aps(self, values: Tensor) -> Tensor:
        """[batch, candidate, ...] to [batch, ap or 1, link, ...]."""
        return values[:, None] if self._slot is None else pick(values, self._slot)

    def over_aps(self, values: Tensor) -> Tensor:
        """Sum over each candidate's links: [batch, ap, link, n] to [batch, candidate, n]."""
        values = values * self.linked[..., None]
        if self._slot is None:
            return values.sum(1)
        values = values.flatten(1, 2)
        none = values.new_zeros(*self.columns.shape, values.shape[-1])
        return none.scatter_add(1, self._slot.flatten(1)[..., None].expand_as(values), values)

    def all_log_odds(self, log_odds: Tensor) -> Tensor:
        """[batch, column], given the candidates'. A UE's other columns move with its likeliest."""
        step = (log_odds - self._first.gather(1, self.columns)) * self.real
        steps = torch.zeros_like(self._first).scatter(1, self.columns, step)
        return self._first + steps.where(self._chosen, steps.gather(1, self._leader))

    def by_column(self, values: Tensor, num_columns: int) -> Tensor:
        """[batch, ap, link, ...] to [batch, ap, column, ...], with 0 for the other columns."""
        shape = *self.local.shape, *[1] * (values.ndim - 3)
        none = values.new_zeros(*values.shape[:2], num_columns, *values.shape[3:])
        index = self.local.reshape(shape).expand_as(values)
        return none.scatter_(2, index, values * self.linked.reshape(shape))

    def replacing(self, others: Tensor, values: Tensor) -> Tensor:
        """[batch, ap, column, ...] with the links' `values` in their places."""
        shape = *self.local.shape, *[1] * (values.ndim - 3)
        values = values.where(self.linked.reshape(shape), along(others, self.local))
        return others.scatter(2, self.local.reshape(shape).expand_as(values), values)
