"""What decides the transmit powers: a rule, a plan or a file."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.io.plan import Plan, checked_power
from gfra_torch.simulation.inputs import Inputs
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.settings.ues import PowerSettings

_OTHER_WAYS = (
    "scale them with mean_power_mw, or replace them with a power_control other than all "
    "(fractional with power_exponent 1 is the same rule)"
)


class Uplink(NamedTuple):
    """What powers may depend on.

    Attributes:
        best_gain, active: [batch, ue]: the path gain to the master AP, and who sends.
        pilot_lengths, pilot_energy: [batch or 1, ue].
        noise_mw: [ap].
    """

    best_gain: Tensor
    active: Tensor
    pilot_lengths: Tensor
    pilot_energy: Tensor
    noise_mw: Tensor


class Powers(Protocol):
    """Gives each UE's transmit power in mW, [batch, ue]."""

    def __call__(self, uplink: Uplink, /) -> Tensor: ...


@dataclass(frozen=True)
class PowerRule:
    """The settings' power control."""

    settings: PowerSettings

    def __call__(self, uplink: Uplink) -> Tensor:
        settings = self.settings
        gain = uplink.best_gain
        full = torch.full_like(gain, settings.max_power_mw)
        if settings.power_control == "none":
            return full
        if settings.target_snr_db is not None:
            at_0_db = uplink.noise_mw.mean() * uplink.pilot_lengths / uplink.pilot_energy
            return full.minimum(10 ** (settings.target_snr_db / 10) * at_0_db / gain)
        heard = counted = gain > 0
        if settings.power_control == "active":
            # Silent UEs follow the same rule, uncapped: a cap would tell receivers who is silent.
            counted = heard & (uplink.active | ~(heard & uplink.active).any(1, keepdim=True))
        weakest = gain.where(counted, torch.inf).amin(1, keepdim=True)
        if settings.power_exponent is not None:
            return (full * (weakest / gain) ** settings.power_exponent).where(heard, full)
        return (full * weakest / gain).where(heard, full)


@dataclass(frozen=True)
class GivenPowers:
    """The same powers [ue] in every window."""

    power_mw: Tensor

    def __call__(self, uplink: Uplink) -> Tensor:
        return self.power_mw.to(uplink.best_gain.device).expand_as(uplink.best_gain)


@dataclass(frozen=True)
class AtMeanPower:
    """Other powers, scaled to a mean over the UEs' pilot symbols."""

    powers: Powers
    mean_power_mw: float

    def __call__(self, uplink: Uplink) -> Tensor:
        power_mw = self.powers(uplink)
        lengths = uplink.pilot_lengths
        energy = (power_mw * lengths).sum(1, keepdim=True)
        return power_mw * self.mean_power_mw * lengths.sum(1, keepdim=True) / energy


def powers_of(settings: Settings, inputs: Inputs) -> Powers:
    """Given powers; else a plan's, unless a rule is asked for; else the rule's."""
    powers: Powers = PowerRule(settings)
    plan = inputs["plan"]
    if inputs["power_mw"] is not None:
        powers = GivenPowers(checked_power(inputs["power_mw"], settings.num_ues))
    elif plan is not None and not settings.is_set("power_control"):
        if settings.is_set("max_power_mw"):
            require(
                _follows_the_papers_rule(plan),
                "max_power_mw would replace the plan's own powers; leave it out, and "
                + _OTHER_WAYS,
            )
        else:
            powers = GivenPowers(plan.power_mw)
    return powers if settings.mean_power_mw is None else AtMeanPower(powers, settings.mean_power_mw)


def require_rule_in_force(settings: Settings, inputs: Inputs, varied: str) -> None:
    """Refuse to vary a rule's setting through its default, where a plan's powers would stand in."""
    plan = inputs["plan"]
    ruled = ("max_power_mw", "power_control")
    if plan is None or varied not in ruled or any(map(settings.is_set, ruled)):
        return
    at_default = abs(float(plan.power_mw.max()) / settings.max_power_mw - 1) < 1e-6
    require(
        _follows_the_papers_rule(plan) and (at_default or settings.mean_power_mw),
        f"{varied} cannot be varied with this plan, whose own powers hold at its default; "
        + _OTHER_WAYS,
    )


def _follows_the_papers_rule(plan: Plan) -> bool:
    """Whether every UE reaches its master AP equally loud."""
    gain = plan.path_gains.amax(0)
    arriving = (gain * plan.power_mw)[gain > 0]
    return bool(arriving.max() <= arriving.min() * (1 + 1e-5))


def power_limit_mw(settings: Settings, inputs: Inputs) -> float | None:
    """The largest power that the scenario allows; None where it sets no such limit."""
    is_ruled = isinstance(powers_of(settings, inputs), PowerRule)
    is_stated = settings.is_set("max_power_mw") or settings.is_set("max_power_dbm")
    return settings.max_power_mw if is_ruled or is_stated else None
