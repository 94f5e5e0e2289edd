"""A cell's PRACH settings, the standard's tables for them, and the 64 preambles that follow."""

import math
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.errors import require, require_choice, require_count
from gfra_torch.core.options import Limits, Whole, checks_names
from gfra_torch.core.tensors import Numbers
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach.demodulation import Layout, demodulate

NUM_PREAMBLES = 64
LONG, SHORT = 839, 139
SHORT_SPACINGS_HZ = (15e3, 30e3, 60e3, 120e3)


class Format(NamedTuple):
    """A preamble format.

    Attributes:
        prefix: As a share of one repetition.
        spacing_hz: None where the cell chooses it.
    """

    length: int
    num_repetitions: int
    prefix: float
    spacing_hz: float | None = None


FORMATS = {
    "0": Format(LONG, 1, 3168 / 24576, 1250.0),
    "1": Format(LONG, 2, 21024 / 24576, 1250.0),
    "2": Format(LONG, 4, 4688 / 24576, 1250.0),
    "3": Format(LONG, 4, 3168 / 6144, 5000.0),
    "LTE-0": Format(LONG, 1, 3168 / 24576, 1250.0),
    "LTE-1": Format(LONG, 1, 21024 / 24576, 1250.0),
    "LTE-2": Format(LONG, 2, 6240 / 24576, 1250.0),
    "LTE-3": Format(LONG, 2, 21024 / 24576, 1250.0),
    "A1": Format(SHORT, 2, 288 / 2048),
    "A2": Format(SHORT, 4, 576 / 2048),
    "A3": Format(SHORT, 6, 864 / 2048),
    "B1": Format(SHORT, 2, 216 / 2048),
    "B2": Format(SHORT, 4, 360 / 2048),
    "B3": Format(SHORT, 6, 504 / 2048),
    "B4": Format(SHORT, 12, 936 / 2048),
    "C0": Format(SHORT, 1, 1240 / 2048),
    "C2": Format(SHORT, 4, 2048 / 2048),
}
#: N_CS for each zeroCorrelationZoneConfig, by the format's own spacing.
CYCLIC_SHIFTS = {
    1250.0: (0, 13, 15, 18, 22, 26, 32, 38, 46, 59, 76, 93, 119, 167, 279, 419),
    5000.0: (0, 13, 26, 33, 38, 41, 49, 55, 64, 76, 93, 119, 139, 209, 279, 419),
    None: (0, 2, 4, 6, 8, 10, 12, 13, 15, 17, 19, 23, 27, 34, 46, 69),
}
# The roots come in pairs, u and then its length less u. These are the first of each.
_LONG_PAIRS = """
    129 140 120 210 168 84 105 93 70 60 2 1 56 112 148 80 42 40 35 73 146 31 28 30 27 29 24 48
    68 74 178 136 86 78 43 39 20 21 95 202 190 181 137 125 151 217 128 142 122 203 118 110 89
    103 61 55 15 14 12 23 34 37 46 207 179 145 130 223 228 227 132 133 143 135 161 201 173 106
    83 91 66 53 10 9 7 8 16 47 64 57 104 101 108 208 184 197 191 121 141 149 216 218 152 144 134
    138 199 162 176 119 158 164 174 171 170 87 169 88 107 81 82 100 98 71 59 65 50 49 26 17 13 6
    5 33 51 75 99 96 97 166 172 175 187 163 185 200 114 189 115 194 195 192 182 157 156 211 154
    123 139 212 153 213 215 150 225 224 221 220 127 147 124 193 205 206 116 160 186 167 79 85 77
    92 58 62 69 54 36 32 25 18 11 4 3 19 22 41 38 44 52 45 63 67 72 76 94 102 90 109 165 111 209
    204 117 188 159 198 113 183 180 177 196 155 214 126 131 219 222 226 230 232 262 252 418 416
    413 411 376 395 283 285 379 390 363 384 388 386 361 387 360 310 354 328 315 337 349 335 324
    323 320 334 359 295 385 292 291 381 399 380 397 369 377 410 407 281 414 247 277 271 272 264
    259 237 239 244 243 275 278 250 246 417 248 394 393 370 365 300 299 364 362 298 312 313 314
    353 352 343 327 350 326 319 332 333 348 347 322 330 338 341 340 342 301 366 401 371 408 375
    249 269 238 234 257 273 255 254 245 251 412 372 282 403 396 392 391 382 389 294 297 311 344
    345 318 331 325 321 346 339 351 306 289 400 378 374 415 270 241 231 260 268 276 409 398 290
    304 308 358 316 293 288 284 368 253 256 263 242 274 402 383 357 329 317 307 286 287 266 261
    236 303 356 355 405 404 406 235 267 302 309 265 233 367 296 336 305 373 280 279 419 240 258
    229
"""


def root_order(length: int) -> list[int]:
    """The sequence number u of each logical root index."""
    firsts = map(int, _LONG_PAIRS.split()) if length == LONG else range(1, length // 2 + 1)
    return [root for first in firsts for root in (first, length - first)]


@checks_names("setting")
class PrachCell:
    """The random-access preambles of one cell, as TS 38.211, 6.3.3.1 defines them.

    Args:
        format: NR's 0 to 3, A1 to A3, B1 to B4, C0 or C2; or LTE's, lte-0 to lte-3.
        subcarrier_spacing_hz: 15, 30, 60 or 120 kHz. Formats 0 to 3 imply theirs.
        root_index: The logical index of the first root, prach-RootSequenceIndex.
        cyclic_shift: N_CS.
        zero_correlation_zone: zeroCorrelationZoneConfig, which may stand for cyclic_shift.
        restricted_set: Only unrestricted is supported.
        length: Of the sequence. Only the format's usual 839 or 139 is supported.
        num_preambles: Only so many are reported, as under totalNumberOfRA-Preambles.

    Attributes:
        roots: The sequence numbers u that the preambles are made from, in order.
        zone: The delays that each preamble has to itself, in samples of the sequence.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> cell = gfra.PrachCell("B4", subcarrier_spacing_hz=30e3, cyclic_shift=46)
        >>> cell.preambles().shape, cell.num_repetitions
        (torch.Size([64, 139]), 12)
    """

    def __init__(
        self,
        format: str | int = "0",
        subcarrier_spacing_hz: float | None = None,
        root_index: Whole = 0,
        cyclic_shift: int | None = None,
        zero_correlation_zone: int | None = None,
        restricted_set: str = "unrestricted",
        length: int | None = None,
        num_preambles: Annotated[int, Limits(1, NUM_PREAMBLES)] = NUM_PREAMBLES,
    ) -> None:
        self.format = str(format).upper()
        require_choice("format", self.format, FORMATS)
        own = FORMATS[self.format]
        require(
            restricted_set == "unrestricted",
            f"restricted_set {restricted_set} is not supported; only unrestricted is",
        )
        require(
            length in (None, own.length),
            f"length {length} is not supported; format {self.format} has {own.length}",
        )
        spacings = SHORT_SPACINGS_HZ if own.spacing_hz is None else (own.spacing_hz,)
        spacing_hz = own.spacing_hz if subcarrier_spacing_hz is None else subcarrier_spacing_hz
        require(
            spacing_hz in spacings,
            f"format {self.format} needs a subcarrier_spacing_hz of "
            f"{' or '.join(f'{each:g}' for each in spacings)}, got {subcarrier_spacing_hz}",
        )
        require_count("root_index", root_index, 0, own.length - 2)
        self.num_preambles = num_preambles
        self.subcarrier_spacing_hz = float(spacing_hz or 0)
        self.root_index = root_index
        self.cyclic_shift = _cyclic_shift(self.format, cyclic_shift, zero_correlation_zone)
        self.length = own.length
        self.num_repetitions = own.num_repetitions
        self.zone = self.cyclic_shift or self.length
        order = root_order(self.length)
        count = math.ceil(NUM_PREAMBLES / (self.length // self.zone))
        self.roots = [order[(root_index + place) % len(order)] for place in range(count)]

    def __repr__(self) -> str:
        fewer = f", num_preambles={self.num_preambles}" * (self.num_preambles < NUM_PREAMBLES)
        return (
            f"PrachCell(format='{self.format}', subcarrier_spacing_hz="
            f"{self.subcarrier_spacing_hz:g}, root_index={self.root_index}, "
            f"cyclic_shift={self.cyclic_shift}{fewer})"
        )

    @property
    def sample_s(self) -> float:
        """The time of one sample of the sequence."""
        return 1 / (self.length * self.subcarrier_spacing_hz)

    @property
    def prefix_s(self) -> float:
        """The time of the cyclic prefix."""
        return FORMATS[self.format].prefix / self.subcarrier_spacing_hz

    @property
    def duration_s(self) -> float:
        """The time of the prefix and all repetitions."""
        return self.prefix_s + self.num_repetitions / self.subcarrier_spacing_hz

    def shifts(self) -> tuple[Tensor, Tensor]:
        """[64] each: every preamble's place in `roots`, and its cyclic shift."""
        preamble = torch.arange(NUM_PREAMBLES, device="cpu")
        per_root = self.length // self.zone
        return preamble // per_root, preamble % per_root * self.zone

    def preambles(self, dtype: torch.dtype = torch.complex64) -> Tensor:
        """[64, subcarrier], at power 1 a subcarrier."""
        place, shift = self.shifts()
        sample = (torch.arange(self.length, device="cpu") + shift[:, None]) % self.length
        root = torch.tensor(self.roots, device="cpu")[place, None]
        turns = root * (sample * (sample + 1) // 2) % self.length
        return torch.fft.fft(phasor(-turns.double() / self.length), norm="ortho").to(dtype)

    def demodulate(self, samples: Numbers, sample_rate_hz: float, centre_hz: float = 0.0) -> Tensor:
        """From [..., sample, antenna] to [..., repetition, subcarrier, antenna].

        White noise keeps its power. Samples after the preamble's end are ignored, and up to a
        quarter of the prefix stands in for any that are missing there.

        Args:
            samples: Complex, from the start of the cyclic prefix.
            sample_rate_hz: Any that holds the preamble; it need be no multiple of the spacing.
            centre_hz: Where the middle subcarrier lies, from the centre of the samples' band.
        """
        return demodulate(self.layout(sample_rate_hz, centre_hz), samples)

    def layout(self, sample_rate_hz: float, centre_hz: float = 0.0) -> Layout:
        """Where the preamble lies in samples at this rate. A band that lacks it is refused."""
        return Layout.of(
            self.length,
            self.num_repetitions,
            self.subcarrier_spacing_hz,
            self.prefix_s,
            sample_rate_hz,
            centre_hz,
        )


def _cyclic_shift(format: str, given: int | None, zone: int | None) -> int:
    known = CYCLIC_SHIFTS[FORMATS[format].spacing_hz]
    if zone is not None:
        require_count("zero_correlation_zone", zone, 0, len(known) - 1)
        require(
            given in (None, known[zone]),
            f"zero_correlation_zone {zone} means cyclic_shift {known[zone]}, not {given}",
        )
        return known[zone]
    require(given is not None, "give cyclic_shift or zero_correlation_zone")
    require(
        given in known and not isinstance(given, bool),
        f"cyclic_shift must be one of {', '.join(map(str, known))} in format {format}'s "
        f"unrestricted set, got {given}; restricted sets are not supported",
    )
    return int(given or 0)
