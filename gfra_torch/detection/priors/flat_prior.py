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

    def basis(self, windows: Windows) -> Basis:
        key = "flat basis", id(windows.dictionary)  # which the basis keeps alive
        return windows.codebook.derived(key, lambda: Basis(windows))

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        snr = windows.ue_snr
        codebook = windows.codebook

        def table() -> Tensor:
            return torch.eye(2, 1, dtype=snr.dtype, device=snr.device).repeat(
                1, 1, codebook.num_columns
            )

        one_class = torch.zeros_like(snr, dtype=torch.long)
        return codebook.derived(("flat shares", snr.dtype), table), one_class
