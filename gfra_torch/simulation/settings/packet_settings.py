"""Settings of what UEs send after their pilots."""

from dataclasses import dataclass

from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.packets.format import Code, Modulation, PacketFormat
from gfra_torch.simulation.settings.subject import Subject


@dataclass(frozen=True, kw_only=True)
class PacketSettings(Subject):
    """Packets, off by default.

    Args:
        payload_bits: If set, each sender follows the window with a packet of this many bits.
        num_symbols: Coded symbols in a packet, without its prefix and suffix.
        modulation: Of those symbols.
        code: The channel code. By default polar for short packets, and LDPC for long ones.
    """

    payload_bits: int | None = None
    num_symbols: int = 96
    modulation: Modulation = "qpsk"
    code: Code = "auto"

    def _packet_format(self, waveform: Waveform | None) -> PacketFormat | None:
        if self.payload_bits is not None:
            sizes = self.payload_bits, self.num_symbols
            return PacketFormat(*sizes, self.modulation, self.code).on(waveform)
        self._require_unset(["num_symbols", "modulation", "code"], "without payload_bits")
        return None
