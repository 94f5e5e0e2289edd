"""Designing a site's pilots and powers: Adam on a smooth stand-in for the miss rate."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import some_modes
from gfra_torch.channel.delay_statistics import Profile, expectation_of, link_classes
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.devices import cuda_left_alone, usable_device
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.limits import MAX_SNR_DB, require_memory
from gfra_torch.core.options import (
    Flag,
    Length,
    NumAntennas,
    NumUes,
    Positive,
    Rounds,
    Whole,
    checked,
)
from gfra_torch.core.seeds import Draw, uniform
from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.stated import grid_of
from gfra_torch.detection.delay_prior import DelayPrior
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.windows import Windows
from gfra_torch.io.paths import PathLike
from gfra_torch.io.plan import Plan
from gfra_torch.ops.dictionary import Dictionary
from gfra_torch.ops.pytorch.backend import PyTorch
from gfra_torch.simulation.activity import choose_active
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario

# The Chernoff bound's parameter. Below a half, it asks for few false alarms at the cost of misses.
_TILT = 0.25

DESIGN_OPTIONS = (
    "num_active",
    "num_antennas",
    "max_power_mw",
    "constant_modulus",
    "keep_pilots",
    "profile",
    "num_steps",
    "seed",
)
_WINDOWS = 8
_NUM_MODES = 3
_PILOT_RATE, _POWER_RATE = 0.08, 0.06


def log_miss_bound(
    codebook: Codebook,
    snr: Tensor,
    num_active: int | Tensor,
    num_antennas: int,
    num_windows: int,
    generator: torch.Generator,
    delays: DelayPrior | None,
) -> Tensor:
    """ln of the sum over UEs of exp(−Σ Nr·[ln(1 + t·ρs') − t·ln(1 + ρs')]), with t = 1/4, and of
    a like bound on wrong offsets.

    The sum runs over APs, and over modes where `delays` has some. Each window draws the senders
    that interfere, and one offset for every UE. No fading or noise is drawn: s' needs neither.

    Args:
        snr: [ap, ue], ρ.
        num_active: Or the senders themselves, [window, ue]. Where some UEs tend to send together,
            the silent ones would not meet those senders, so only the senders' errors count.
    """
    (num_aps, num_ues) = snr.shape
    length = codebook.window_length
    dtype = torch.complex64 if snr.detach().max() < 3e3 else torch.complex128
    # All windows share their offsets, so that the kernel works on one column for each UE.
    places = uniform(generator, num_ues).to(snr.device)
    columns = codebook.first_column + (places * codebook.num_offsets).long()
    counts = (snr.detach().amax(0) > 0).expand(num_windows, -1)
    if isinstance(num_active, Tensor):
        active, counts = num_active, counts & num_active.to(snr.device)
    else:
        active = choose_active(uniform(generator, num_windows, num_ues), num_active)
    active = active.to(snr.device)[:, None, None]
    received = snr.new_zeros(num_windows, num_aps, length, 1, dtype=dtype)
    snr = snr.to(dtype.to_real())
    matrix = codebook.matrix[:, columns]
    variances = snr[:, None]
    noise = snr.new_ones(1, 1)
    if delays is not None:
        modes = some_modes(codebook, columns, delays.expected, delays.num_modes, dtype)
        shares = (
            modes[1].mT[link_classes(snr, snr.amax(0)), torch.arange(num_ues, device=snr.device)].mT
            * snr[:, None]
        )
        matrix = modes[0].transpose(0, 1).flatten(0, 1).T
        variances = shares[:, :-1]
        noise = 1 + (shares[:, -1] * active[:, 0]).sum(-1) / max(1, length - delays.num_modes)
    variances = (variances / noise[..., None, None]).expand(num_windows, -1, -1, -1)
    windows = Windows(received, Dictionary(codebook, dtype, matrix), None)
    windows.backend = PyTorch()  # a design is over before a compiler would be
    posterior = Kernel()(windows, (variances * active).flatten(2))
    sinr = variances * posterior.left_out()[0].view_as(variances)
    exponent = num_antennas * ((_TILT * sinr).log1p() - _TILT * sinr.log1p()).sum((1, 2))
    confusion = _log_confusion(codebook, columns, sinr[:, :, 0], num_antennas)
    errors = torch.cat([-exponent[..., None], confusion], -1)
    return errors[counts].flatten().logsumexp(0)


def _log_confusion(codebook: Codebook, columns: Tensor, sinr: Tensor, num_antennas: int) -> Tensor:
    """[window, ue, offset]: a bound on taking a UE's column for that of each other offset.

    It is half of Bhattacharyya's coefficient, Π [(1 + x)/(1 + x + x²(1 − |c|²)/4)]^Nr with x = ρs'
    and the columns' correlation c. Without it, pilots come to resemble their own shifts.
    """
    others, in_use = codebook.ue_columns()
    shapes = codebook.matrix.T
    apart = 1 - power((shapes[others] * shapes[columns, None].conj()).sum(-1)).to(sinr)
    contrast = (sinr.square() / (4 + 4 * sinr))[..., None] * apart.clamp_min(0)
    bound = -num_antennas * contrast.log1p().sum(1) - math.log(2)
    return bound.where(in_use & (others != columns[:, None]), -torch.inf)


@checked
def design_pilots(
    plan: Plan | PathLike | Scenario,
    num_active: NumUes | None = None,
    *,
    num_antennas: NumAntennas | None = None,
    max_power_mw: Positive | None = None,
    constant_modulus: Flag = False,
    keep_pilots: Flag = False,
    profile: Profile | None = None,
    num_steps: Rounds = 300,
    seed: Whole = 0,
    progress: Callable[[int, int], None] | None = None,
    num_subcarriers: Length | None = None,
    subcarrier_spacing_hz: float | None = None,
    device: str | torch.device = "cpu",
) -> Plan:
    """The plan with pilots and powers that miss fewer senders, for no more energy in all.

    Each pilot keeps its length. A UE with no link keeps its power, as far as the cap allows.

    Args:
        plan: A `Plan` or its file; or a scenario of one site, whose own activity is then followed.
        num_active: Senders in a typical window. By default, a scenario's.
        num_antennas: At each AP. By default 2, or a scenario's.
        max_power_mw: A cap on each UE's power.
        constant_modulus: Give all symbols the same magnitude, for cheap amplifiers.
        keep_pilots: Design the powers alone.
        profile: Allow for the delays of this profile, as `robust` expects them.
        num_steps: Of gradient descent.
        seed: Of the senders that it draws.
        progress: Called with the steps done and their total.
        num_subcarriers: Design for this OFDM grid, in place of the plan's waveform.
        subcarrier_spacing_hz: Of that grid.
        device: Where the objective and its gradient are computed, such as cuda.

    Example:
        >>> import gfra_torch as gfra
        >>> plan = gfra.Scenario(num_aps=8, num_ues=40).as_plan()
        >>> design = gfra.design_pilots(plan, num_active=4, num_steps=5)
        >>> round(design.energy / plan.energy, 3)
        1.0
    """
    senders = None
    if isinstance(plan, Scenario):
        senders = _own_senders(plan, num_active, seed)
        num_active = num_active or max(1, round(plan.activity_rate * plan.num_ues))
        num_antennas, plan = num_antennas or plan.num_antennas, plan.as_plan()
    plan = plan if isinstance(plan, Plan) else Plan.load(plan)
    if num_active is None:
        raise InputError("num_active is missing; expected the senders in a typical window")
    if (grid := grid_of(num_subcarriers, subcarrier_spacing_hz)) is not None:
        plan = dataclasses.replace(plan, waveform=grid)
    (num_aps, num_ues) = plan.path_gains.shape
    length = plan.window_length
    require(
        num_active <= num_ues,
        f"num_active must be at most the plan's {num_ues} UEs, got {num_active}",
    )
    require(
        not (constant_modulus and keep_pilots), "give constant_modulus or keep_pilots, not both"
    )
    num_offsets = length + 1 - int(plan.pilot_lengths.min())
    require_memory(
        f"designing for a plan of {num_aps} APs, {num_ues} UEs and a window_length of {length}",
        _WINDOWS * num_aps * (400 * (num_ues + length**2) + 16 * num_ues * num_offsets),
        "design for a part of the site, or for a shorter window",
    )
    unit = plan.path_gains * plan.pilot_lengths / plan.noise_power[:, None]
    loudest = 10 * math.log10(float(unit.max()) * plan.energy / float(plan.pilot_lengths.sum()))
    require(
        -40 < loudest < MAX_SNR_DB,
        f"at the mean power, the plan's best link is {loudest:.0f} dB over the noise; check that "
        "path_gains is linear and without the transmit power, and that power_mw and noise_power "
        "are in mW",
    )
    device = usable_device(device)
    delays = None if profile is None else DelayPrior(expectation_of(profile), _NUM_MODES)
    generator = Draw(seed, "train").generator("activity")

    with torch.inference_mode(False), torch.enable_grad():
        choice = _Choice(plan, max_power_mw or math.inf, constant_modulus)
        groups: list[dict[str, object]] = [
            {"params": [choice.log_power], "lr": _POWER_RATE},
            {"params": [choice.symbols], "lr": 0 if keep_pilots else _PILOT_RATE},
        ]
        optimiser = torch.optim.Adam(groups, betas=(0.9, 0.98))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, num_steps)
        for step in range(num_steps):
            lengths = plan.pilot_lengths.clone()
            codebook = Codebook(choice.pilots(), length, lengths, waveform=plan.waveform)
            loss = log_miss_bound(
                codebook.to(device),
                (unit.clone() * choice.power_mw()).to(device),
                num_active if senders is None else senders(step),
                num_antennas or Scenario.num_antennas,
                _WINDOWS,
                generator,
                delays,
            )
            if loss == -math.inf:  # nobody sent
                loss = 0 * choice.log_power.sum()
            require(loss.isfinite(), "the design diverged; check the units of the plan's arrays")
            optimiser.zero_grad()
            loss.backward()
            with cuda_left_alone(device):
                optimiser.step()
            schedule.step()
            if progress is not None:
                progress(step + 1, num_steps)
    return dataclasses.replace(
        plan, pilots=choice.pilots().detach(), power_mw=choice.power_mw().detach()
    )


def _own_senders(
    scenario: Scenario, num_active: int | None, seed: int
) -> Callable[[int], Tensor] | None:
    """For each step, those [window, ue] of the scenario's own activity, if it has one."""
    require(
        scenario.deployment_seed is not None or scenario.plan is not None,
        "a design is for one site, so the scenario needs a deployment_seed or a plan",
    )
    if own := [name for name in scenario.own_stages if name in ("fading", "radio")]:
        warn(
            f"a design cannot follow your own {' or '.join(own)}, and is made for the built-in one"
        )
    if scenario.activity is None:
        return None
    require(num_active is None, "num_active has no effect with your own activity")

    @torch.no_grad()
    def senders(step: int) -> Tensor:
        with torch.device("cpu"):
            return Sampler(scenario, scenario.inputs, _WINDOWS, Draw(seed, "train", step)).active

    return senders


class _Choice:
    """Free parameters, and the pilots and powers that they stand for, within all constraints."""

    def __init__(self, plan: Plan, cap: float, constant_modulus: bool) -> None:
        self.lengths = plan.pilot_lengths.double()
        self.cap = cap
        self.constant_modulus = constant_modulus
        self.sent = torch.arange(plan.pilots.shape[1]) < self.lengths[:, None]
        best = (plan.path_gains / plan.noise_power[:, None]).amax(0)
        self.heard = best > 0
        self.unheard_mw = plan.power_mw.clamp_max(cap) * (best == 0)
        # A hair under the plan's, so that rounding cannot take the sum above it.
        self.energy = float((plan.power_mw * self.lengths)[self.heard].sum()) * (1 - 1e-9)
        require(self.energy, "the plan gives no power to any UE that has a link")
        symbols = plan.pilots.angle() if constant_modulus else torch.view_as_real(plan.pilots)
        self.symbols = symbols.clone().requires_grad_()
        # Fractional control with the exponent 1/2 is a good place to start.
        self.log_power = (-best.where(self.heard, best.max()).log() / 2).requires_grad_()

    def pilots(self) -> Tensor:
        symbols = (
            (1j * self.symbols).exp()
            if self.constant_modulus
            else torch.view_as_complex(self.symbols)
        )
        symbols = symbols * self.sent
        return symbols * (self.lengths / power(symbols).sum(1)).sqrt()[:, None]

    def power_mw(self) -> Tensor:
        """The powers in these proportions that use the energy up, with none above the cap."""
        wanted = (self.log_power - self.log_power.max()).exp() * self.heard
        capped = torch.zeros_like(self.heard)
        while True:
            left = self.energy - (
                self.cap * float(self.lengths[capped].sum()) if capped.any() else 0
            )
            scaled = wanted * left / ((wanted * self.lengths)[~capped].sum() + 1e-300)
            over = (scaled > self.cap) & ~capped
            if not over.any():
                return scaled.masked_fill(capped, min(self.cap, 1e300)) + self.unheard_mw
            capped = capped | over
