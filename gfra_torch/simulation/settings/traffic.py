"""Settings of what UEs send after their pilots, and of those that are scheduled."""

from dataclasses import dataclass

from gfra_torch.errors import require
from gfra_torch.packets.format import Code, Modulation, PacketFormat


@dataclass(frozen=True, kw_only=True)
class TrafficSettings:
    """Packets and scheduled users, both off by default.

    Args:
        payload_bits: If set, each sender follows the window with a packet of this many bits.
        num_symbols: Coded symbols in a packet, without its prefix and suffix.
        modulation: Of those symbols.
        code: The channel code. By default polar for short packets, and LDPC for long ones.
        num_scheduled: The first this many UEs send in every window, at offset 0, and receivers
            know it. num_active and activity_probability are for the others.
    """

    payload_bits: int | None = None
    num_symbols: int = 96
    modulation: Modulation = "qpsk"
    code: Code = "auto"
    num_scheduled: int = 0

    @property
    def packet_format(self) -> PacketFormat | None:
        """The packets' format, if there are any."""
        names = "num_symbols", "modulation", "code"
        if self.payload_bits is not None:
            return PacketFormat(self.payload_bits, *(getattr(self, name) for name in names))
        for name in names:
            unset = getattr(self, name) == getattr(TrafficSettings, name)
            require(unset, f"{name} has no effect without payload_bits")
        return None
