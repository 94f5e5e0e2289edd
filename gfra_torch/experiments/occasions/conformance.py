"""TS 38.104's test of missed preambles and false alarms, and a crowded cell beside it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from gfra_torch.core.seeds import Draw, uniform
from gfra_torch.prach.cell import LONG, NUM_PREAMBLES, PrachCell
from gfra_torch.prach.simulation import LAST_PATH_S, Senders


class Requirement(NamedTuple):
    """The pairs are for AWGN and for TDLC300-100.

    Attributes:
        snr_db: For two antennas and for four.
        tolerance_us: Of the timing.
    """

    cell: PrachCell
    preamble: int
    snr_db: dict[int, tuple[float, float]]
    tolerance_us: tuple[float, float]


def _short(format: str, spacing_khz: int, *snrs: tuple[float, float]) -> Requirement:
    shift, tolerance = {15: (23, (0.52, 2.03)), 30: (46, (0.26, 1.77))}[spacing_khz]
    cell = PrachCell(format, 1e3 * spacing_khz, cyclic_shift=shift)
    return Requirement(cell, 0, dict(zip((2, 4), snrs, strict=True)), tolerance)


REQUIREMENTS = {
    "0": Requirement(
        PrachCell("0", root_index=22, cyclic_shift=13),
        preamble=32,
        snr_db={2: (-14.5, -6.6), 4: (-16.7, -11.9)},
        tolerance_us=(1.04, 2.55),
    ),
    "A1-15": _short("A1", 15, (-9.3, -2.1), (-11.6, -7.3)),
    "B4-15": _short("B4", 15, (-16.8, -8.8), (-19.0, -13.8)),
    "C2-15": _short("C2", 15, (-12.5, -4.9), (-14.1, -10.2)),
    "A1-30": _short("A1", 30, (-9.1, -2.8), (-11.4, -7.2)),
    "B4-30": _short("B4", 30, (-16.5, -9.9), (-19.0, -14.5)),
    "C2-30": _short("C2", 30, (-11.9, -5.6), (-14.1, -10.4)),
}
_CROWDED = ("0", "B4-30")
_OFFSET_HZ, _MARGIN_DB = 400.0, 1.5
# A crowd's levels above the requirement, and how much weaker a sender may be at its other APs.
_CROWD_DB, _FARTHER_DB = (0, 5, 10, 15, 20, 25), 20.0
CHUNK = 100


class Case(NamedTuple):
    """One row of the results. With no `snr_db` it has noise alone."""

    name: str
    cell: str
    num_aps: int
    num_antennas: int
    snr_db: float | None = None
    fading: bool = False
    crowded: bool = False

    def senders(self, count: int, draw: Draw) -> Senders:
        """The test's own preamble at each of its delays in turn, or else a random crowd."""
        cell, preamble, _, _ = REQUIREMENTS[self.cell]
        if self.crowded:
            return self._crowd(cell, count, draw)
        # TS 38.141-1 steps by 0.1 µs: from the zone's middle in long formats, and else from 0.
        steps, base_s = (10, cell.sample_s * cell.zone / 2) if cell.length == LONG else (9, 0)
        turn = (CHUNK * draw.index + torch.arange(count, device="cpu")) % steps
        ones = torch.ones(count, self.snr_db is not None, 1, device="cpu")
        return Senders(
            preamble=preamble * ones[..., 0].long(),
            carrier_offset_hz=_OFFSET_HZ * self.fading * ones[..., 0],
            delay_s=(base_s + 1e-7 * turn)[:, None, None] * ones,
            snr_db=(self.snr_db or 0) * ones,
        )

    def _crowd(self, cell: PrachCell, count: int, draw: Draw) -> Senders:
        generator = draw.generator("activity")
        shape = count, len(_CROWD_DB), self.num_aps
        loss_db = _FARTHER_DB * uniform(generator, *shape)
        loss_db = loss_db * (loss_db > loss_db.amin(2, keepdim=True))
        # The last path ends well within the zone, as a cell is planned.
        latest_s = (cell.zone - 2.5) * cell.sample_s - LAST_PATH_S
        levels_db = torch.tensor(_CROWD_DB, device="cpu")[:, None]
        return Senders(
            preamble=uniform(generator, count, NUM_PREAMBLES).argsort(1)[:, : shape[1]],
            carrier_offset_hz=_OFFSET_HZ * (2 * uniform(generator, *shape[:2]) - 1),
            delay_s=min(latest_s, cell.prefix_s - LAST_PATH_S) * uniform(generator, *shape),
            snr_db=(self.snr_db or 0) + levels_db - loss_db,
        )


def cases_of(cells: Sequence[str | int], count: int) -> Iterator[tuple[Case, int]]:
    """Each case of these cells and its occasions, where one with a single sender has `count`."""
    for name in map(str, cells):
        for antennas, (plain_db, fading_db) in REQUIREMENTS[name].snr_db.items():
            yield Case("TDLC300-100", name, 1, antennas, fading_db, fading=True), count
            yield Case("AWGN", name, 1, antennas, plain_db), count
            yield Case("AWGN, less", name, 1, antennas, plain_db - _MARGIN_DB), count
            yield Case("noise alone", name, 1, antennas), 5 * count
        weakest_db = REQUIREMENTS[name].snr_db[2][1]
        for num_aps in (1, 4) * (name in _CROWDED):
            yield Case("six senders", name, num_aps, 2, weakest_db, True, True), -(-count // 4)
