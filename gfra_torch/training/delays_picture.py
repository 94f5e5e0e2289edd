"""Some links' delays as the neural network infers them, beside the true ones."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from gfra_torch.core.truth import Batch
from gfra_torch.detection.neural.network import Neural
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.pytorch.backend import PyTorch

_LINKS = 3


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
