"""The Eb/N0 that one sender alone needs at one AP, in Rayleigh fading that the receiver knows."""

import math

import numpy as np
from scipy import stats
from scipy.optimize import brentq

_POINTS = 2000


def one_sender_db(bits: int, symbols: int, num_antennas: int, error_rate: float) -> float:
    """By the normal approximation of Polyanskiy, Poor and Verdú, averaged over the fading."""
    gains = stats.gamma.ppf((np.arange(_POINTS) + 0.5) / _POINTS, num_antennas)

    def excess(eb_n0_db: float) -> float:
        snr = gains * 10 ** (eb_n0_db / 10) * bits / symbols
        margin = symbols * np.log1p(snr) - bits * math.log(2) + math.log(2 * symbols) / 2
        spread = np.sqrt(symbols * -np.expm1(-2 * np.log1p(snr)))
        return float(stats.norm.sf(margin / spread).mean()) - error_rate

    return brentq(excess, -60, 120)
