"""A sweep's metrics for one estimate."""

from gfra_torch.core.errors import require, warn
from gfra_torch.core.estimate import Delivery, Estimate, answered
from gfra_torch.core.options import Rate, checked
from gfra_torch.core.truth import Batch, Truth, paired, require_axis
from gfra_torch.experiments.metrics.rates import summarise
from gfra_torch.experiments.metrics.tally import Tally


@checked
def measure(estimate: Estimate, truth: Truth | Batch, false_alarm: Rate = 1e-3) -> dict[str, float]:
    """Rates, NMSE and their 95 % intervals, under the names that they have in results.csv.

    What the truth or the estimate cannot support is left out, such as the NMSE without channels.
    Scheduled UEs cannot be missed, and so are in no rate of detection.

    Args:
        truth: From `Truth.from_arrays` or the simulator. An estimate that you have built or
            unpickled does not know its observation, which the NMSE needs and which says who is
            scheduled; give `Batch(observation, truth)` then.
        false_alarm: The rate at which `common_miss_rate` is taken.

    Example:
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(8)
        >>> truth = gfra.Truth.from_arrays(active=batch.truth.active.numpy())
        >>> row = gfra.measure(gfra.receiver("evidence")(batch.observation), truth)
        >>> row["active"], row["miss_rate"] < row["miss_rate_high"], "nmse_db" in row
        (32, True, False)
    """
    require(
        isinstance(estimate, Estimate),
        f"measure takes a receiver's Estimate, got {type(estimate).__name__}; "
        "gfra.Pipeline(module) makes one of plain scores",
    )
    require(
        isinstance(truth, Truth | Batch),
        f"truth must be a gfra.Truth, as from Truth.from_arrays, got {type(truth).__name__}",
    )
    observation = answered(estimate)
    if isinstance(truth, Batch):
        observation, truth = truth.observation.to(estimate.device), truth.truth
    require_axis("windows", len(truth), len(estimate), "the estimate")
    require_axis("UEs", truth.active.shape[1], estimate.active.shape[1], "the estimate")
    if isinstance(estimate, Delivery) and truth.payload is not None:
        require_axis("bits", truth.payload.shape[2], estimate.payload.shape[2], "the estimate")
    if observation is not None:
        truth = paired(observation, truth, "the estimate").truth
    elif truth.has_channels and estimate.has_channels:
        warn("the NMSE needs this estimate's observation: give gfra.Batch(observation, truth)")
    tally = Tally.against(estimate, truth.to(estimate.device), observation)
    bits = observation is not None and observation.codebook.offset_bits
    row = summarise(tally, false_alarm, bits=bits)
    return {k: v for k, v in row.items() if v is not None and k != "seconds_per_window"}
