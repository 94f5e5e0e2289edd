"""Power control."""

import torch
from torch import Tensor

from gfra_torch.simulation.settings.system import Settings


def controlled_power_mw(
    settings: Settings, master: Tensor, active: Tensor, target_mw: Tensor
) -> Tensor:
    """[batch, ue], from each UE's best gain [batch, ue].

    `target_mw` [ue] is the power that reaches an SNR of 1 over a gain of 1.
    """
    heard = master > 0
    full = torch.full_like(master, settings.max_power_mw)
    if settings.power_control == "none":
        return full
    if settings.target_snr_db is not None:
        return full.minimum(10 ** (settings.target_snr_db / 10) * target_mw / master)
    counted = heard
    if settings.power_control == "active":
        # Silent UEs follow the same rule, uncapped: a cap would tell receivers who is silent.
        counted = heard & (active | ~(heard & active).any(1, keepdim=True))
    weakest = master.where(counted, torch.inf).amin(1, keepdim=True)
    if settings.power_exponent is not None:
        return (full * (weakest / master) ** settings.power_exponent).where(heard, full)
    return (full * weakest / master).where(heard, full)
