"""Settings of the waveform."""

from dataclasses import dataclass
from functools import cached_property

from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped
from gfra_torch.core.waveforms.stated import grid_of, require_waveform
from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.simulation.settings.subject import Subject


@dataclass(frozen=True, kw_only=True)
class WaveformSettings(Subject):
    """A single carrier by default.

    Args:
        num_subcarriers: Send on an OFDM grid. The window and the pilots run through the
            subcarriers of one OFDM symbol, then the next, and an offset counts those samples.
        subcarrier_spacing_hz: Of that grid. Times num_subcarriers, it is the bandwidth.
        cyclic_prefix: As a share of the OFDM symbol; by default the normal one of 4G and 5G.
        waveform: From Python: your own Waveform.
    """

    num_subcarriers: int | None = None
    subcarrier_spacing_hz: float | None = None
    cyclic_prefix: float | None = None
    waveform: Untyped = None

    @cached_property
    def stated_waveform(self) -> Waveform | None:
        """The grid or the user's own; None for the single carrier."""
        grid = grid_of(self.num_subcarriers, self.subcarrier_spacing_hz, self.cyclic_prefix)
        require(grid is None or self.waveform is None, "give num_subcarriers or waveform, not both")
        return grid or self.waveform

    def _check_waveform(self, window_length: int) -> None:
        if self.stated_waveform is not None:
            require_waveform(self.stated_waveform, window_length)
