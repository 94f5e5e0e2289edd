"""`Evidence` for signals as they arrive: each column is a few waveforms, and the levels adapt."""

import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from gfra_torch.air.expectation import Expectation, link_classes
from gfra_torch.air.modes import Modes, codebook_modes
from gfra_torch.air.profiles import PROFILES, Profile
from gfra_torch.air.timing import fine_delay
from gfra_torch.data.links import at_links, best_link
from gfra_torch.data.observation import Observation
from gfra_torch.errors import (
    plain_numbers,
    require,
    require_choice,
    require_count,
    require_flags,
    require_number,
)
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.windows import Windows
from gfra_torch.receivers import compiled_rounds
from gfra_torch.receivers.evidence import Evidence, Heard, State
from gfra_torch.receivers.inference import Inference
from gfra_torch.steps.adaptation import Adaptation, GainDoubt
from gfra_torch.steps.constant import Constant
from gfra_torch.steps.pace import Pace
from gfra_torch.tensors import along, numeric, require_finite

# Known delays are rounded to this many symbols, and later ones count as the latest.
_DELAY_STEP, _EARLIEST, _LATEST = 0.25, -2.0, 6.0
_PACE = Pace(sleep_below=-9.0, full_rounds=2, look_every=4, heat=0.1, cooling=0.5)
# At a fixed depth, only the first and the last layer see all columns.
_UNFOLDED_PACE = Pace(sleep_below=-9.0, full_rounds=0, look_every=10**6, heat=0.1, cooling=0.5)


class Robust(Evidence):
    """`Evidence` that copes with delays, timing and carrier errors, and wrong gains or noise.

    A (UE, offset) is a few orthonormal waveforms, its modes, and a link's energy falls on them
    by how late it is likely to be. What they leave out counts as noise. A column's λ sums
    its modes, averaged over three scales of the gain. In each window, one factor for each mode and
    two for the noise are fitted along with the senders.

    Times are in symbols, and the carrier offset in cycles a symbol. Whatever you leave out gets a
    value that suits most radios.

    Args:
        profile: Expect the simulator's world of this name, at 1 MHz.
        delay_spread: Of a link's paths.
        timing_error, carrier_offset: A UE's lie within plus or minus these.
        travel_time: The mean from a UE to its master AP; 0 where all APs stand together.
        link_delays: [ap, ue], each link's delay after the UE's offset, where you know it.
        roll_off: Of the raised-cosine pulse.
        num_modes: Waveforms for each (UE, offset). Time grows in proportion.
        gain_error_db: How far each gain may be off; 0 trusts the gains.
        adapt: Fit the factors; false trusts the noise power, the gains' level and the delays.
        kernel, fusion, decision, doubt, adaptation: The steps.
        num_iterations, tolerance, step, matching, start_rate: As for `Evidence`.
        gradient_checkpointing, threshold: Likewise.
    """

    @plain_numbers
    def __init__(
        self,
        *,
        profile: Profile | None = None,
        delay_spread: float | None = None,
        timing_error: float | None = None,
        carrier_offset: float | None = None,
        travel_time: float | None = None,
        link_delays: Any = None,
        roll_off: float = 0.25,
        num_modes: int = 4,
        gain_error_db: float = 5.0,
        adapt: bool = True,
        kernel: nn.Module | None = None,
        fusion: nn.Module | None = None,
        decision: nn.Module | None = None,
        doubt: nn.Module | None = None,
        adaptation: nn.Module | None = None,
        num_iterations: int = 40,
        tolerance: float = 0.02,
        step: float | Constant = 0.5,
        matching: float | Constant = 1.0,
        start_rate: float = 0.1,
        gradient_checkpointing: bool = False,
        threshold: float = 0.0,
    ) -> None:
        super().__init__(
            kernel=kernel,
            fusion=fusion,
            decision=decision,
            num_iterations=num_iterations,
            tolerance=tolerance,
            step=step,
            matching=matching,
            start_rate=start_rate,
            gradient_checkpointing=gradient_checkpointing,
            threshold=threshold,
        )
        require_count("num_modes", num_modes)
        require_number("num_modes", num_modes, 1, 8)
        require_number("gain_error_db", gain_error_db, 0)
        require_flags(adapt=adapt)
        stated = {
            "delay_spread": delay_spread,
            "timing_error": timing_error,
            "carrier_offset": carrier_offset,
            "travel_time": travel_time,
        }
        self.expected = _expectation(profile, stated, roll_off, link_delays is not None)
        self.link_classes = None if link_delays is None else _delay_classes(link_delays)
        self.num_modes = num_modes
        self.doubt = GainDoubt(gain_error_db) if doubt is None and gain_error_db else doubt
        self.adaptation = Adaptation(num_modes) if adaptation is None and adapt else adaptation
        self.log_factors = Constant(0.0, 2 + num_modes)
        self.pace = _PACE if tolerance else _UNFOLDED_PACE
        self.heat, self.cooling = (
            Constant(self.pace.heat, below=4.0),
            Constant(self.pace.cooling, below=2.0),
        )

    @property
    def _modes_per_column(self) -> int:  # type: ignore[override]
        return self.num_modes

    def modes(self, windows: Windows | Observation) -> Modes:
        """The modes of the windows' pilots."""
        return codebook_modes(
            windows.codebook, self.expected, self.num_modes, windows.received.dtype
        )

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """A table of shares [class, mode + 1, column], and each link's class [batch, ap, ue]."""
        shares = self.modes(windows).shares
        if self.link_classes is None:
            return shares, link_classes(windows.ue_snr, windows.best_snr)
        wanted = [windows.received.shape[1], windows.codebook.num_ues]
        got = list(self.link_classes.shape)
        require(got == wanted, f"link_delays must have shape [APs, UEs] = {wanted}, got {got}")
        classes = self.link_classes.to(shares.device).expand(len(windows), -1, -1)
        return shares, classes if windows.links is None else classes.gather(2, windows.links)

    def for_kernel(self, windows: Windows) -> Windows:
        codebook, dtype = windows.codebook, windows.received.dtype

        def build() -> Dictionary:
            return Dictionary(
                codebook, dtype, self.modes(windows).shapes.transpose(0, 1).flatten(0, 1).T
            )

        return windows.on_modes(
            codebook.derived(("mode dictionary", self.expected, self.num_modes, dtype), build)
        )

    def _prepared(self, windows: Windows) -> Windows:
        if windows.mode_snr is None and not compiled_rounds.applies(self, windows):
            shares, classes = self.link_shares(windows)
            every = torch.arange(shares.shape[-1], device=shares.device)
            columns = every if windows.columns is None else windows.columns
            own = shares.mT[windows.per_column(classes), columns].mT
            windows = copy.copy(windows)
            windows.mode_snr = own.contiguous() * windows.snr[:, :, None]
        return windows

    def _start_factors(self) -> Tensor:
        return self.log_factors.values().exp()

    def _heat(self) -> Tensor:
        return self.heat()

    def _cooling(self, layer: int | Tensor) -> Tensor:
        cooling = self.cooling(layer)
        return cooling * (super()._cooling(layer) > 0) if self.tolerance else cooling

    def _variances(self, windows: Windows, belief: Tensor) -> tuple[Tensor, Tensor]:
        mode_snr: Any = windows.mode_snr
        room = max(1, windows.codebook.window_length - self.num_modes)
        return mode_snr[:, :, :-1], (belief * mode_snr[:, :, -1]).sum(-1) / room

    def _weigh(self, heard: Heard, layer: int) -> tuple[Tensor, Tensor, Tensor]:
        if self.doubt is None:
            return super()._weigh(heard, layer)
        variances = heard.variances / heard.noise[..., None, None]
        reach, match = (variances * part.view_as(variances) for part in heard.posterior.left_out())
        ratios, scale = self.doubt(reach, match, heard.posterior.num_antennas, layer)
        return ratios, 1 + reach * scale[:, :, None], scale

    def _adapted(self, heard: Heard, state: State, scale: Tensor, layer: int) -> Tensor:
        if self.adaptation is None:
            return state.factors
        shares = heard.parts / heard.noise[:, None]
        variances = heard.variances * (scale / heard.noise[..., None])[:, :, None]
        return self.adaptation(
            state.factors, heard.posterior, shares, heard.belief, variances, layer
        )

    def _means(self, windows: Windows, rows: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        rows, flat = (
            rows.unflatten(2, (self.num_modes, -1)).transpose(2, 3),
            self.modes(windows).flat,
        )
        flat = flat if windows.columns is None else flat[windows.columns]
        return (rows * flat[..., None]).sum(3), {"mode_mean": rows}

    def _details(
        self, observation: Observation, found: Inference, own: Tensor, offset: Tensor
    ) -> dict[str, Any]:
        more = super()._details(observation, found, own, offset)
        if "mode_mean" not in found.more:  # a subclass's `infer` returned a plain pair
            return more
        codebook, modes, rows = (
            observation.codebook,
            self.modes(observation),
            found.more["mode_mean"],
        )
        delay = fine_delay(
            codebook,
            modes,
            self.expected,
            codebook.first_column + offset,
            _at_master(observation, rows, own),
        )
        return more | {"timing": offset + delay, "modes": modes.shapes, "mode_mean": rows}


def _at_master(observation: Observation, rows: Tensor, own: Tensor) -> Tensor:
    """[batch, ue, mode, antenna]: the rows of each UE's own column at its master AP."""
    snr: Any = observation.snr
    links, num_ues = observation.links, observation.codebook.num_ues
    window = torch.arange(len(rows), device=rows.device)[:, None]
    if links is None:
        return rows[window, snr.argmax(1), own[:, 0]]
    place = torch.arange(links[0].numel(), device=rows.device).view_as(links[0])
    master = best_link(
        place * (snr == at_links(best_link(snr, links, num_ues), links)), links, num_ues
    )
    return along(rows, own).flatten(1, 2)[window, master]


def _expectation(
    profile: str | None, stated: dict[str, float | None], roll_off: float, known: bool
) -> Expectation:
    expected = Expectation(roll_off=roll_off)
    if profile is not None:
        require_choice("profile", profile, PROFILES)
        spread_ns, timing_ns, carrier_hz = PROFILES[profile]
        expected = Expectation(
            spread_ns / 1e3, timing_ns / 1e3, carrier_hz / 1e6, roll_off=roll_off
        )
    changes: Any = {name: value for name, value in stated.items() if value is not None}
    if known:
        changes["known_delays"] = tuple(
            torch.arange(_EARLIEST, _LATEST + 0.1, _DELAY_STEP).tolist()
        )
    return dataclasses.replace(expected, **changes)


def _delay_classes(link_delays: Any) -> Tensor:
    delays = numeric("link_delays", link_delays)
    require(delays.ndim == 2 and not delays.is_complex(), "link_delays must be real, APs by UEs")
    require_finite("link_delays", delays)
    return ((delays.clamp(_EARLIEST, _LATEST) - _EARLIEST) / _DELAY_STEP).round().long()
