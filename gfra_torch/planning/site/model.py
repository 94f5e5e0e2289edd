"""What is known of a site, and its file.

Each link's spatial covariance R = I + D, from the scatter of what was matched to it.

The scatter over its weight w measures each entry of D with a variance of 1/w. D has a Toeplitz
part, which is all that a calibrated line array gives, and a rest. Each part is shrunk by how much
the AP's links together show of it beyond that error.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gfra_torch.channel.delay_statistics import Expectation
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import Untyped, called, fields_of
from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.stated import (
    Signed,
    grid_of,
    grid_scalars,
    named,
    same_waveform,
    signature,
)
from gfra_torch.core.waveforms.waveform import Waveform
from gfra_torch.io.checkpoint import read_checkpoint, write_checkpoint
from gfra_torch.io.paths import PathLike, as_path, reading, writable
from gfra_torch.pipeline.diagnosis.health import ApHealth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A part counts where its variance passes this, and this many of its standard errors.
_LEAST, _SURE = 0.03, 4.0
# No link has more say in that variance than one of this weight.
_ENOUGH = 10.0
# An eigenvalue of R stays above this many errors of an entry, and above the second number.
_FLOOR, _LOWEST = 0.3, 0.01
# Below this correlation between neighbouring antennas, a link has no direction.
_DIRECTED = 0.2

FORMAT_VERSION = 3
_COMPLEX = "pilots", "scatter"
#: A UE that was heard in fewer windows than this has gains that are little more than a guess.
RARE = 4.0
#: The modes that a site's variances belong to. They are part of its format.
EXPECTED, NUM_MODES = Expectation(0.22, 0.35, 4e-3, 0.35, 0.25), 4


def learned_covariance(scatter: Tensor, weight: Tensor) -> Tensor | None:
    """R from the scatter [ap, ue, antenna, antenna] and w [ap, ue]; None if all of them are I."""
    size = scatter.shape[-1]
    weight = weight.clamp_min(1e-6).to(scatter.real)
    measured = scatter / weight[..., None, None]
    toeplitz = _toeplitz(measured)
    parts = (toeplitz, 2 * size - 2), (measured - toeplitz, (size - 1) ** 2)
    variances = [_variance(part, weight, freedom) for part, freedom in parts]
    if not any(variance.any() for variance in variances):
        return None
    identity = torch.eye(size).to(scatter)
    covariance = identity
    for (part, _), variance in zip(parts, variances, strict=True):
        covariance = covariance + part * (1 - 1 / (1 + variance * weight))[..., None, None]
    values, directions = torch.linalg.eigh(covariance)
    values = values.maximum((_FLOOR * (1 + weight).rsqrt()).clamp_min(_LOWEST)[..., None])
    values = values / values.mean(-1, keepdim=True)
    return (directions * values[..., None, :]) @ directions.mH


def directions_deg(covariance: Tensor) -> Tensor:
    """[ap, ue]: the angle from a half-wavelength line array's broadside; NaN where none shows."""
    neighbours = covariance.diagonal(-1, -2, -1).mean(-1)
    angle = (neighbours.angle() / torch.pi).clamp(-1, 1).asin().rad2deg()
    return angle.where(neighbours.abs() > _DIRECTED, torch.nan)


def _toeplitz(matrices: Tensor) -> Tensor:
    """Each diagonal replaced by its mean."""
    size = matrices.shape[-1]
    means = [matrices.diagonal(lag, -2, -1).mean(-1) for lag in range(1 - size, size)]
    places = torch.arange(size, device=matrices.device)
    return torch.stack(means, -1)[..., places - places[:, None] + size - 1]


def _variance(part: Tensor, weight: Tensor, freedom: int) -> Tensor:
    """[ap, 1]: of each of a part's `freedom` real numbers, over the AP's links."""
    beyond = power(part).sum((2, 3)) / freedom - 1 / weight
    say = (1 / weight + 1 / _ENOUGH) ** -2
    total = say.sum(1)
    variance = (say * beyond).sum(1) / total
    error = (2 / freedom * (say / weight).square().sum(1)).sqrt() / total
    return (variance * (variance > _LEAST + _SURE * error))[:, None]


@dataclass(frozen=True, repr=False, eq=False)
class Site:
    """The outcome of `fit_site`. `gfra.receiver(path)` of a saved one detects without gains.

    Attributes:
        mode_gains: [ap, mode, ue]: each link's mean |h|², transmit power included, on each of
            `Robust`'s modes. This is its delay profile.
        information: [ap, mode, ue], the inverse of each one's squared error; it weighs old traffic
            against new.
        noise_power: [ap], in the recording's unit.
        windows_heard: [ue], the windows in which each UE was found, weighted by its probability.
        pilots, pilot_lengths, window_length, offset_bits, waveform: As in the `Codebook`.
        num_antennas, num_windows: Of the traffic that it was fitted to.
        scatter, scatter_weight: [ap, ue, antenna, antenna] and [ap, ue], the sums behind
            `spatial_covariance`. None where the traffic showed no directions.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=8, num_ues=20, num_active=4, area_side_m=500)
        >>> scenario = scenario.replace(deployment_seed=0, pilot_seed=0)
        >>> gfra.fit_site(scenario.sample(16).observation, num_passes=2).save("site.safetensors")
        >>> gfra.Site.load("site.safetensors").gains.shape
        torch.Size([8, 20])
    """

    mode_gains: Tensor
    information: Tensor
    noise_power: Tensor
    windows_heard: Tensor
    pilots: Tensor
    pilot_lengths: Tensor
    window_length: int
    offset_bits: bool
    num_antennas: int
    num_windows: int
    waveform: Waveform | None = None
    scatter: Tensor | None = None
    scatter_weight: Tensor | None = None

    def __repr__(self) -> str:
        num_aps, num_ues = self.gains.shape
        rare = f"{len(self.rarely_heard)} UEs rarely heard"
        return f"Site({num_aps} APs, {num_ues} UEs, {self.num_windows} windows, {rare})"

    @property
    def gains(self) -> Tensor:
        """[ap, ue]: mean |h|² of the part of each pilot that falls in the window."""
        return self.mode_gains.sum(1)

    @cached_property
    def spatial_covariance(self) -> Tensor | None:
        """[ap, ue, antenna, antenna], each link's R; None if the antennas fade independently."""
        if self.scatter is None or self.scatter_weight is None:
            return None
        return learned_covariance(self.scatter, self.scatter_weight)

    @property
    def activity_probability(self) -> Tensor:
        """[ue]: each UE's rate, pulled to the common one as far as chance explains their spread."""
        own = self.windows_heard / self.num_windows
        common = (self.windows_heard.sum() + 1) / (self.num_windows * len(own) + 2)
        chance = common * (1 - common) / self.num_windows
        spread = ((own - common).square().mean() - chance).clamp_min(0)
        # A UE that was never heard may only be faint, or new: it keeps a fair part of the rate.
        return common.lerp(own, spread / (spread + chance)).maximum(common / 10).clamp_max(0.99)

    @property
    def rarely_heard(self) -> list[int]:
        """The UEs, from 0, that sent too seldom or too faintly for their gains to be learned."""
        return (self.windows_heard < RARE).nonzero()[:, 0].tolist()

    def require_same(self, observation: Observation) -> None:
        """Refuse windows from other APs, or with other pilots or another waveform."""
        book = observation.codebook
        (_, num_aps, length, num_antennas) = observation.received.shape
        sizes = {
            "APs": (len(self.noise_power), num_aps),
            "antennas at each AP": (self.num_antennas, num_antennas),
            "UEs": (len(self.pilots), book.num_ues),
            "symbols in a window": (self.window_length, length),
        }
        for what, (own, given) in sizes.items():
            require(own == given, f"the site has {own} {what}, but the recording has {given}")
        require(
            same_waveform(self.waveform, book.waveform, length),
            f"the site was fitted on {named(self.waveform)}, but the recording has another "
            f"waveform: {named(book.waveform)}",
        )
        ours, theirs = (
            torch.nn.functional.pad(p.cpu(), (0, length - p.shape[1]))
            for p in (self.pilots, book.pilots.detach())
        )
        other = (power(ours - theirs).sum(1) > 1e-8 * power(ours).sum(1)) | (
            self.pilot_lengths != book.pilot_lengths.cpu()
        )
        require(
            not other.any(),
            f"the site was fitted with other pilots: {int(other.sum())} UEs' differ, first UE "
            f"{int(other.byte().argmax())}'s. Its gains hold only for the same pilots, in the same "
            "order and scale",
        )

    def codebook(self) -> Codebook:
        """The site's pilots."""
        return Codebook(
            self.pilots, self.window_length, self.pilot_lengths, self.offset_bits, self.waveform
        )

    def figure(self, health: ApHealth | None = None) -> "Figure":
        """The learned gains, directions and activity, and any `health` of the APs, in a figure."""
        from gfra_torch.planning.site.picture import site_picture  # loads Matplotlib

        snr = self.gains * power(self.pilots).sum(1) / self.noise_power[:, None]
        covariance = self.spatial_covariance
        directions = None if covariance is None else directions_deg(covariance).numpy()
        return site_picture(snr.numpy(), self.windows_heard.numpy(), RARE, health, directions)

    def save(self, path: PathLike) -> None:
        """Write a .safetensors file."""
        tensors = {k: v for k, v in fields_of(self).items() if isinstance(v, Tensor)}
        held = *tensors, "waveform", "scatter", "scatter_weight"
        sizes = {k: v for k, v in fields_of(self).items() if k not in held}
        if (waveform := self.waveform) is not None:
            sizes["waveform"] = grid_scalars(waveform) or signature(waveform, self.window_length)
        tensors |= {k: torch.view_as_real(tensors[k]) for k in _COMPLEX if k in tensors}
        write_checkpoint(writable(path, [".safetensors"]), "site", tensors, sizes, FORMAT_VERSION)

    @classmethod
    def load(cls, path: PathLike) -> "Site":
        """Read what `save` or `gfra fit` wrote."""
        tensors, sizes = read_checkpoint(path, "site", FORMAT_VERSION)
        with reading(as_path(path), "a site"):
            tensors |= {k: torch.view_as_complex(tensors[k]) for k in _COMPLEX if k in tensors}
            fields = {"scatter": None, "scatter_weight": None, **sizes, **tensors}
            stored: Untyped = fields.get("waveform", {})
            fields["waveform"] = (
                Signed(tuple(stored)) if isinstance(stored, list) else grid_of(**stored)
            )
            return called(
                cls, {field.name: fields[field.name] for field in dataclasses.fields(cls)}
            )
