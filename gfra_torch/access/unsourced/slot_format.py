"""The packet that follows a pilot of the pool."""

from dataclasses import dataclass

from torch import Tensor

from gfra_torch.core.waveforms.single_carrier import SingleCarrier
from gfra_torch.core.waveforms.waveform import PacketWaveform, Waveform
from gfra_torch.packets.format import POLAR_CRC_BITS, Checks, PacketFormat

# Sionna takes a shorter CRC for a polar codeword of fewer bits.
_FEWEST_BITS = 20


@dataclass(frozen=True)
class SlotFormat(PacketFormat):
    """Its check and its scrambling are tied to the pilot.

    Attributes:
        power: Of a symbol, over that of the pilot's.
        pilots: Those that the UEs stand for, over and over. By default, all of the pool.
    """

    pool_size: int = 1
    check_bits: int = POLAR_CRC_BITS
    list_size: int = 8
    power: float = 1.0
    seed: int = 0
    pilots: tuple[int, ...] | None = None

    @property
    def relative_power(self) -> float:
        return self.power

    def require_suits(self, waveform: Waveform) -> PacketWaveform:
        """On flat channels a single carrier needs no prefix."""
        assert isinstance(waveform, SingleCarrier)
        return waveform

    @property
    def _checks(self) -> Checks:
        hashed = max(self.check_bits - POLAR_CRC_BITS, _FEWEST_BITS - self.payload_bits)
        return Checks(hashed, self.list_size)

    def _keys(self, ues: Tensor) -> list[int]:
        pilots = self.pilots or range(self.pool_size)
        return [self.seed * self.pool_size + pilots[ue % len(pilots)] for ue in ues.tolist()]
