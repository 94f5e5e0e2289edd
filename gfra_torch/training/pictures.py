"""The pictures that TensorBoard shows."""

import math
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import nn

from gfra_torch.core.truth import Batch
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.neural.network import Neural
from gfra_torch.detection.vb.algorithm1 import MasterFusion
from gfra_torch.detection.windows import Windows
from gfra_torch.experiments.metrics.rates import roc
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.plots.style import panels
from gfra_torch.ops.pytorch.backend import PyTorch

_LINKS = 3


def roc_picture(tallies: dict[str, Tally]) -> Figure:
    """Misses against false alarms for each receiver."""
    figure, axes = _figure("False-alarm rate", "Miss rate")
    axes.set(xscale="log", yscale="log", xlim=(1e-5, 1), ylim=(1e-4, 1))
    for label, tally in tallies.items():
        axes.plot(*roc(tally), label=label)
    axes.legend()
    return figure


def fusion_picture(fusion: nn.Module) -> Figure:
    """How far each layer pulls an AP towards the others; for other rules, their parameters."""
    if isinstance(fusion, MasterFusion):
        figure, axes = _figure("Gain below the master AP's (dB)", "Weight of the fused value")
        below_db = torch.linspace(0, 30, 61)
        gap = below_db * math.log(10) / 10
        count = len(fusion.bias.values())
        for layer in range(0, count, math.ceil(count / 10)):
            weight = fusion.weight(gap.to(fusion.bias.raw), layer).detach().cpu()
            colour = colormaps["viridis"](layer / count)
            axes.plot(below_db, weight, color=colour, label=f"fusion {layer + 1}")
        axes.plot(below_db, gap.sigmoid(), "k--", label="the paper's")
    else:
        figure, axes = _figure("Layer", "Value")
        for name, values in learned_values(fusion, trained_only=False).items():
            axes.plot(range(1, len(values) + 1), values, "o-", label=name)
    if axes.lines:
        axes.legend(fontsize="small", ncols=2)
    return figure


def layers_picture(nmse_db: dict[int, float | None], references: dict[str, float | None]) -> Figure:
    """NMSE after each layer, with the references as lines."""
    figure, axes = _figure("Layers run", "NMSE (dB)")
    axes.plot(list(nmse_db), np.array(list(nmse_db.values()), float), "o-", label="trained")
    for place, (label, value) in enumerate(references.items()):
        if value is not None:
            axes.axhline(value, color=f"C{place + 1}", linestyle="--", label=label)
    axes.legend()
    return figure


def values_picture(network: nn.Module) -> Figure:
    """The learned values against the layer, in one panel for each step."""
    steps: dict[str, dict[str, list[float]]] = {}
    for name, values in learned_values(network).items():
        steps.setdefault(name.partition(".")[0], {})[name.partition(".")[2] or name] = values
    figure, axes = panels(max(1, len(steps)))
    for panel, (step, curves) in zip(axes, steps.items(), strict=False):
        for name, values in curves.items():
            panel.plot(range(1, len(values) + 1), values, "o-", markersize=3, label=name)
        panel.set(title=step, xlabel="Layer")
        panel.legend(fontsize="xx-small", ncols=1 + len(curves) // 6)
    return figure


def learned_values(module: nn.Module, trained_only: bool = True) -> dict[str, list[float]]:
    """Each parameter's values by name: a `Constant`'s in its own range, others' first 16."""
    found = {}
    for name, parameter in module.named_parameters():
        owner = module.get_submodule(name.rpartition(".")[0])
        values = owner.values() if isinstance(owner, Constant) else parameter.flatten()[:16]
        if parameter.requires_grad or not trained_only:
            found[name.removesuffix(".raw")] = values.detach().tolist()
    return found


def _figure(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(alpha=0.3)
    return figure, axes


class LinkDelays(NamedTuple):
    """One link. Delays are in samples after the UE's true offset.

    Attributes:
        grid, inferred: [delay], and each one's share of the power by layer, [layer + 1, delay].
        delays, shares: [path], the truth.
    """

    title: str
    grid: np.ndarray
    inferred: np.ndarray
    delays: np.ndarray
    shares: np.ndarray


@torch.no_grad()
def inferred_delays(network: Neural, batch: Batch) -> list[LinkDelays]:
    """The strongest links of the surest sender in a batch's first window; none without delays."""
    first = batch[:1]
    truth = first.truth.cpu()
    if truth.arrivals is None:
        return []
    windows = Windows.of(first.observation, backend=PyTorch())
    refinement, states, _ = network.refined(windows)
    candidates = refinement.candidates
    codebook = windows.codebook.to("cpu")
    ues = codebook.column_ue[candidates.columns[0].cpu()]
    sent = truth.active[0, ues].nonzero()[:, 0]
    if not len(sent):
        return []
    place, ue = int(sent[0]), int(ues[sent[0]])
    shift = codebook.column_offset[int(candidates.columns[0, place])] - truth.offset[0, ue]
    own = candidates.to_aps(candidates.columns == candidates.columns[:, place, None])
    snr, links = (refinement.snr * own)[0].cpu().max(1)
    found = []
    for ap in snr.argsort(descending=True)[: min(_LINKS, int((snr > 0).sum()))].tolist():
        row = ue if windows.links is None else int((windows.links[0, ap] == ue).byte().argmax())
        profiles = torch.stack([state.profile[0, ap, int(links[ap])] for state in states])
        found.append(
            LinkDelays(
                title=f"UE {ue} at AP {ap}, {10 * snr[ap].log10():.0f} dB",
                grid=(refinement.grid.delays(snr) + shift).numpy(),
                inferred=profiles.softmax(-1).cpu().numpy(),
                delays=truth.arrivals.delays[0, ap, row].numpy(),
                shares=truth.arrivals.shares[0, ap, row].numpy(),
            )
        )
    return found


def delays_picture(links: list[LinkDelays]) -> Figure:
    """One panel for each link: the inferred power by delay and layer, and the true paths."""
    figure = Figure(figsize=(3.4 * len(links), 3.6), layout="constrained")
    panels = figure.subplots(1, len(links), sharey=True, squeeze=False)[0]
    for axes, link in zip(panels, links, strict=True):
        layers = np.arange(len(link.inferred))
        axes.pcolormesh(link.grid, layers, link.inferred, cmap="Blues", shading="nearest", vmin=0)
        axes.plot(link.inferred @ link.grid, layers, "o-", label="inferred mean")
        mean = float((link.delays * link.shares).sum() / link.shares.sum())
        axes.axvline(mean, color="C3", label="true mean")
        top = np.full_like(link.delays, len(layers) - 0.25)
        axes.scatter(link.delays, top, 200 * link.shares, "C3", marker="v", label="true paths")
        axes.set(title=link.title, xlabel="Delay (samples)", yticks=layers.tolist())
    panels[0].set(ylabel="Layers run")
    panels[0].legend(fontsize="small", loc="lower right")
    return figure
