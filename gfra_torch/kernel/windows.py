"""A chunk of windows in its working precision: what every step of a receiver is handed."""

import copy
from functools import cached_property

import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.errors import InputError
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.tensors import power

#: Stands in for a ratio of zero under a logarithm; far below any link that can be heard.
TINY = 1e-12


class Windows:
    """Samples and gains of some windows. Derived tensors are built on first use.

    Attributes:
        received: [batch, ap, symbol, antenna], complex.
        dictionary: D in the same precision.
        support: [batch, column], the truly active columns. None unless the receiver is a genie.
    """

    def __init__(
        self,
        received: Tensor,
        dictionary: Dictionary,
        snr: Tensor | None,
        support: Tensor | None = None,
    ) -> None:
        self.received = received
        self.dictionary = dictionary
        self.support = support
        self._snr = snr

    def __len__(self) -> int:
        return len(self.received)

    def select(self, keep: Tensor) -> "Windows":
        """The windows at the given indices, with all that was derived for them."""
        kept = copy.copy(self)
        vars(kept).update({k: v[keep] for k, v in vars(self).items() if torch.is_tensor(v)})
        return kept

    def with_snr(self, snr: Tensor | None) -> "Windows":
        """The same samples with other gains [batch, ap, ue], or with none."""
        return Windows(self.received, self.dictionary, snr, self.support)

    @property
    def codebook(self) -> Codebook:
        """The map between columns and UEs."""
        return self.dictionary.codebook

    @property
    def num_antennas(self) -> int:
        """Antennas at each AP."""
        return self.received.shape[-1]

    @property
    def blind(self) -> bool:
        """Whether the gains are unknown."""
        return self._snr is None

    @property
    def ue_snr(self) -> Tensor:
        """[batch, ap, ue]: ρ; 0 where there is no link."""
        if self._snr is None:
            raise InputError(
                "this receiver needs gains (or gains_db); only vb, vb-local, vb-gamp and "
                "vb-gamp-local run blind"
            )
        return self._snr

    @cached_property
    def energy(self) -> Tensor:
        """[batch, ap, 1]: the received energy per antenna."""
        return power(self.received).mean(-1).sum(-1, keepdim=True)

    @cached_property
    def snr(self) -> Tensor:
        """[batch, ap, column]: ρ of each column's UE."""
        return self.codebook.per_column(self.ue_snr)

    @cached_property
    def log_snr(self) -> Tensor:
        """[batch, ap, column]: ln ρ, finite where there is no link."""
        return (self.snr + TINY).log()

    @cached_property
    def master(self) -> Tensor:
        """[batch, 1, column]: the index of the AP that hears each column's UE best."""
        return self.codebook.per_column(self.ue_snr.max(1, keepdim=True).indices)

    @cached_property
    def log_disadvantage(self) -> Tensor:
        """[batch, ap, column]: ln ρ at the master AP minus ln ρ at this one."""
        return self.at_master(self.log_snr) - self.log_snr

    def at_master(self, values: Tensor) -> Tensor:
        """Pick the master AP's entries: [batch, ap, column] to [batch, 1, column]."""
        return values.gather(1, self.master)

    def full(self, value: float) -> Tensor:
        """A real [batch, ap, column] tensor of one value."""
        shape = (*self.received.shape[:2], self.codebook.num_columns)
        return self.received.real.new_full(shape, value)
