"""Estimating the noise power, and checking that samples, gains and noise agree."""

import math

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation, require_observation, spread_windows
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.levels import Levels, antenna_powers, estimated_noise
from gfra_torch.pipeline.dc_offset import dc_offsets
from gfra_torch.pipeline.diagnosis.health import OTHER_UNIT_DB, wrong_levels
from gfra_torch.pipeline.diagnosis.senders import Search
from gfra_torch.pipeline.front_end import dropouts
from gfra_torch.runtime.execution import BackendName
from gfra_torch.runtime.precision import needs_double

_ESTIMATE_WINDOWS, _CHECK_WINDOWS = 16, 4


@torch.no_grad()
def estimate_noise(observation: Observation, backend: BackendName = "auto") -> Observation:
    """The observation normalised by each AP's estimated noise power, whatever it was given.

    On up to 16 windows, and without any DC offsets and faulty antennas, it alternates between
    detecting the senders and maximising the likelihood over the noise power.

    Example:
        >>> import gfra_torch as gfra
        >>> observation = gfra.Scenario(num_active=4, noise_error_db=10).sample(8).observation
        >>> ratio = gfra.estimate_noise(observation).noise_power / observation.noise_power
        >>> round(10 * ratio.log10().mean().item())
        -10
    """
    require_observation(observation)
    if observation.snr is None:
        warn("without gains, weak senders count as noise: the estimate may be far too high")
    return observation.with_noise(noise_of(observation, Robust().use_backend(backend)))


@torch.no_grad()
def noise_of(observation: Observation, detector: nn.Module) -> Tensor:
    """[ap]: that noise power, for windows as they reach a detector."""
    some = dc_offsets(observation)(_whole_windows(observation, _ESTIMATE_WINDOWS))
    search = Search(some, detector)
    powers = antenna_powers(search.given)
    noise = search.given.noise_power.cpu() * powers.nanmedian(1).values
    require(not noise.isnan().all(), "received is all zero: no noise to estimate")
    noise = noise.nan_to_num(float(noise.nanmedian()))  # for an AP that has recorded nothing
    for done in range(2):  # an antenna that is only a little too noisy shows at the fitted power
        search.levels, before = Levels(noise), search.antennas
        search.find_antennas(search.given)
        if not done or search.antennas != before:
            noise = estimated_noise(search.mended(search.given), search.senders)
    return noise


@torch.no_grad()
def check_power(observation: Observation, backend: BackendName = "auto") -> None:
    """Warn if the samples' power is far from what the gains and the noise predict.

    Example:
        >>> import gfra_torch as gfra
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as said:
        ...     warnings.simplefilter("always")
        ...     gfra.check_power(gfra.Scenario(noise_error_db=30).sample(4).observation)
        >>> str(said[0].message)
        'noise_power is stated 30 dB too high; check that ...'
    """
    require_observation(observation)
    needs_double(observation)  # refuses a level beyond the limit, in whichever window it lies
    some = _whole_windows(observation, _CHECK_WINDOWS)
    levels = Levels.of(some, Search(some, Robust().use_backend(backend)).senders)
    if words := wrong_levels(*levels.in_db(some), least_db=OTHER_UNIT_DB):
        warn(words)


def _whole_windows(observation: Observation, most: int) -> Observation:
    """At most this many windows, of those that no AP lost if there are any."""
    whole = (~dropouts(observation).any(1)).nonzero()[:, 0]
    if len(whole) in (0, len(observation)):
        return spread_windows(observation, most)
    return observation[whole[:: math.ceil(len(whole) / most)]]
