"""A picture of a site's coverage."""

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from gfra_torch.core.figure import Picture
from gfra_torch.planning.prediction.prediction import Coverage

_LOWEST = 1e-9


def coverage_picture(found: Coverage, ue_miss_rates: Tensor) -> Figure:
    """The map beside the UEs, on one scale of colours."""
    figure = Picture(figsize=(10, 5), layout="compressed")
    places, ues = figure.subplots(1, 2, sharex=True, sharey=True)
    rates, own = found.miss_rates.clamp_min(_LOWEST), ue_miss_rates.clamp_min(_LOWEST)
    norm = LogNorm(_LOWEST, max(1e-3, float(rates.max()), float(own.max())))
    grid = found.x.numpy(), found.y.numpy(), rates.numpy()
    image = places.pcolormesh(*grid, norm=norm, cmap="viridis", rasterized=True)
    ues.scatter(*found.ues.numpy(), c=own.numpy(), s=22, norm=norm, cmap="viridis")
    worst = found.ues[:, ue_miss_rates.argmax()]
    ues.plot(
        *worst.numpy(),
        "o",
        color="#D55E00",
        markerfacecolor="none",
        markersize=12,
        label="worst UE",
    )
    for axes in (places, ues):
        axes.plot(*found.aps.numpy(), "^", color="white", markeredgecolor="black", label="AP")
        axes.set(xlabel="x (m)", aspect="equal")
    places.set(ylabel="y (m)", title="One more device, without shadowing")
    ues.set(title="Each UE")
    figure.legend(
        *ues.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.colorbar(image, ax=[places, ues], label="Miss rate at the bound", extend="min")
    return figure
