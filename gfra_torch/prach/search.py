"""Taking the strongest path out of each occasion, again and again."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gfra_torch.core.tensors import cholesky_factor, power
from gfra_torch.core.windowed import Windowed
from gfra_torch.prach.flaws.whitening import Whitening
from gfra_torch.prach.path_model import NUM_SHAPES, Path
from gfra_torch.prach.standard_tables import NUM_PREAMBLES
from gfra_torch.prach.zones import Zones, mean_power

# Paths that lie close are nearly dependent. This leaves of them 10⁻⁸ of their energy.
_RIDGE = 1e-4
# A peak is a found path's remainder if it has less than this share of its energy, within so many
# samples of it or of one of its first ghosts. Further off, the share falls with the cube.
_REMAINDER, _NEAR, _NUM_GHOSTS = 1e-3, 2.5, 2
# A real transmitter's flaws put about 10⁻⁴ of its energy on other preambles, of any root.
_FLAWS = 1.6e-4


@dataclass(frozen=True, repr=False)
class Search(Windowed):
    """Some occasions with the paths that have been found in them, all fitted together.

    Attributes:
        places: [occasion], in the batch.
        received, residual: [occasion, ap, antenna, repetition, subcarrier].
        preambles: [occasion, path].
        delays, offsets, strengths: [occasion, ap, path], as in `Path`.
        shapes: [occasion, ap, path·shape, repetition·subcarrier].
        gram, weights: [occasion, ap, path·shape, path·shape or antenna].
        scores: [occasion, 64], the highest with which each preamble was taken; 0 for the others.
        roams: [occasion], bool: whether larger carrier offsets are still searched.
        whitening: Of flawed occasions. `received`, `residual` and `shapes` have been through it.
        plain: The shapes before that.
    """

    places: Tensor
    received: Tensor
    residual: Tensor
    preambles: Tensor
    delays: Tensor
    offsets: Tensor
    strengths: Tensor
    shapes: Tensor
    gram: Tensor
    weights: Tensor
    scores: Tensor
    roams: Tensor
    whitening: Whitening | None = None
    plain: Tensor | None = None

    @classmethod
    def start(cls, received: Tensor, whitening: Whitening | None = None) -> "Search":
        """With no path yet."""
        received = received if whitening is None else whitening(received)
        count, num_aps, num_antennas, num_repetitions, length = received.shape
        places = torch.arange(count, device=received.device)
        return cls(
            places=places,
            received=received,
            residual=received,
            preambles=places.new_zeros(count, 0),
            delays=received.real.new_zeros(count, num_aps, 0),
            offsets=received.real.new_zeros(count, num_aps, 0),
            strengths=received.real.new_zeros(count, num_aps, 0),
            shapes=received.new_zeros(count, num_aps, 0, num_repetitions * length),
            gram=received.new_zeros(count, num_aps, 0, 0),
            weights=received.new_zeros(count, num_aps, 0, num_antennas),
            scores=received.real.new_zeros(count, NUM_PREAMBLES),
            roams=places >= 0,
            whitening=whitening,
        )

    def matched(self) -> Tensor:
        """The residual, for preambles to be correlated with."""
        return self.residual if self.whitening is None else self.whitening.adjoint(self.residual)

    def signal(self) -> Tensor:
        """The paths as they were received. It needs at least one."""
        if self.plain is None:
            return self.received - self.residual
        return (self.weights.mT @ self.plain).view_as(self.received)

    def attributed(self, path: Path, zones: Zones, ap: Tensor) -> Path:
        """The same path, as part of a found sender's if it is what the model has left of that,
        or too faint to tell from its radio's flaws. That is judged at `ap` [occasion]."""
        if not self.preambles.shape[1]:
            return path
        length = self.received.shape[-1]
        new, old = path.preamble[:, None], self.preambles
        moved = zones.shift[old] - zones.shift[new]
        apart = path.delay[..., None] - self.delays + moved[:, None]
        steps = torch.arange(-_NUM_GHOSTS, _NUM_GHOSTS + 1, device=old.device)
        gaps = (apart[..., None] + steps * zones.ghost[new, None, None]) % length
        nearest = gaps.minimum(length - gaps).amin(-1)
        most = _REMAINDER * self.strengths * (_NEAR / nearest.clamp_min(_NEAR)) ** 3
        same_root = (zones.root[new] == zones.root[old])[:, None]
        explains = path.strength[..., None] < (most * same_root).maximum(_FLAWS * self.strengths)
        every = torch.arange(len(old), device=old.device)
        owner = explains[every, ap].byte().max(1)
        taken = owner.values.bool()
        return path._replace(
            preamble=old[every, owner.indices].where(taken, path.preamble),
            delay=path.delay + (moved[every, owner.indices] * taken)[:, None],
        )

    def with_path(self, path: Path, score: Tensor) -> "Search":
        """With one more path at each AP, and all weights by least squares."""
        own, plain = path.shapes, None
        if self.whitening is not None:
            plain = own if self.plain is None else torch.cat([self.plain, own], 2)
            own = self.whitening(own.unflatten(3, self.received.shape[3:])).flatten(3)
        scores = self.scores.scatter_reduce(1, path.preamble[:, None], score[:, None], "amax")
        shapes = torch.cat([self.shapes, own], 2) if self.shapes.shape[2] else own
        column = (own.conj_physical() @ shapes.mT).mH
        above = torch.cat([self.gram, column[:, :, :-NUM_SHAPES]], 3)
        gram = torch.cat([above, column.mH], 2)
        samples = self.received.flatten(3)
        weights = torch.cholesky_solve(
            (samples.conj_physical() @ shapes.mT).mH, cholesky_factor(gram, _RIDGE)
        )
        return replace(
            self,
            residual=(samples - weights.mT @ shapes).view_as(self.received),
            preambles=torch.cat([self.preambles, path.preamble[:, None]], 1),
            delays=torch.cat([self.delays, path.delay[..., None]], 2),
            offsets=torch.cat([self.offsets, path.offset[..., None]], 2),
            strengths=torch.cat([self.strengths, path.strength[..., None]], 2),
            scores=scores,
            shapes=shapes,
            gram=gram,
            weights=weights,
            plain=plain,
        )

    def leak(self, zones: Zones) -> Tensor:
        """[occasion, ap]: sin²(π·ε), as a mean over the paths by their energy. With one repetition
        and a root whose ghosts lie next to it, ε passes for a delay, and may be anything."""
        num_repetitions, length = self.received.shape[-2:]
        ghost = zones.ghost[self.preambles][:, None]
        unknown = (ghost.minimum(length - ghost) < _NEAR) & (num_repetitions == 1)
        leaks = self.strengths * (torch.pi * self.offsets).sin().square().masked_fill(unknown, 1)
        return leaks.sum(2) / self.strengths.sum(2).clamp_min(1e-30)

    def links(self) -> tuple[Tensor, Tensor, Tensor]:
        """[occasion, ap, 64]: each preamble's strongest path, that path's matched energy over the
        noise, and the whole link's SNR on a subcarrier. It needs at least one path."""
        dimensions, num_shapes = self.shapes.shape[3], self.shapes.shape[2]
        gain = 1.0 if self.whitening is None else self.whitening.gain()[..., None]
        noise = mean_power(self.matched().flatten(3)) / gain
        noise = noise * dimensions / max(1, dimensions - num_shapes)
        weights = self.weights * noise.clamp_min(1e-12).rsqrt()[:, :, None]
        owner = self.preambles.repeat_interleave(NUM_SHAPES, 1)
        # What each shape sees of its own sender, once the others are taken out.
        seen = (self.gram * (owner[:, None, :, None] == owner[:, None, None])) @ weights
        every = torch.arange(NUM_PREAMBLES, device=owner.device)
        owns = (owner[..., None] == every).to(noise)
        energy = ((weights.conj() * seen).real.mean(3) - 1) @ owns
        matched = power(seen[:, :, ::NUM_SHAPES]).sum(3)
        strongest = (matched[..., None] * owns[:, None, ::NUM_SHAPES]).max(2)
        return strongest.indices, strongest.values, energy / (dimensions * gain)
