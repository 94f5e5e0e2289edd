"""Answers that cannot be true."""

from gfra_torch.core.errors import warn
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation

# In grant-free access few UEs send at once, and a window holds far fewer than this share of many.
_NEARLY_ALL = 0.8


def warn_if_impossible(receiver: str, observation: Observation, estimate: Estimate) -> None:
    """Warn of a window in which nearly all UEs are reported, and far more than it has symbols.

    UEs that were said to be likely, and those that only a lowered threshold reports, do not count.
    """
    most = max(_NEARLY_ALL * estimate.active.shape[1], 1.5 * observation.codebook.window_length)
    if estimate.active.is_cpu and estimate.active.count_nonzero().item() <= most:  # a lone window
        return
    unexpected = estimate.active & (estimate.score > 0)
    if observation.activity_probability is not None:
        unexpected = unexpected & ~(observation.activity_probability > 0.5)
    if (unexpected.sum(1) > most).any():
        warn(
            f"{receiver} reports nearly all UEs as active in a window, which can hardly be true; "
            "check that the pilots, gains and noise_power describe the samples, or use robust"
        )
