"""The paper's channel: one tap for each link, at the UE's offset."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.channel.delay_statistics import Expectation
from gfra_torch.detection.priors.channel_prior import Basis, ChannelPrior
from gfra_torch.detection.windows import Windows


@dataclass
class FlatPrior(ChannelPrior):
    """The pilot is each column's only mode, and has all of every link's energy."""

    num_modes: int = 1
    expected: Expectation | None = None
    builtin = True

    def basis(self, windows: Windows) -> Basis:
        return Basis(windows)

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        snr = windows.ue_snr
        whole = torch.eye(2, 1, dtype=snr.dtype, device=snr.device)
        one_class = snr.new_zeros((), dtype=torch.long).expand_as(snr)
        return whole.expand(1, 2, windows.codebook.num_columns), one_class
