"""Scores in bounded memory, from which the errors at any threshold can be read."""

from dataclasses import dataclass

import numpy as np

# Dropping 14 of a float32's 23 mantissa bits leaves bins 0.2 % wide.
_DROPPED_BITS = 14
# Scores closer to 0 than this share a bin, which bounds the number of bins.
_SMALLEST = 2.0**-10


@dataclass(frozen=True)
class Histogram:
    """Scores of active or of silent UEs, with the sums that an interval over windows needs.

    Let x be a window's number of errors at a threshold and n its number of UEs. Adding up the
    weights on the wrong side of the threshold gives Σx, Σx² and Σx·n over windows.

    Attributes:
        scores: [bin], rising; each stands for the scores that round up to it.
        weights: [bin, 3].
    """

    scores: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, score: np.ndarray, chosen: np.ndarray, low_is_error: bool) -> "Histogram":
        """Count the chosen entries of scores [window, ue]."""
        worst_first = np.where(chosen, score if low_is_error else -score, np.inf)
        rank = worst_first.argsort(1).argsort(1)[chosen]
        size = np.broadcast_to(chosen.sum(1, keepdims=True), chosen.shape)[chosen]
        weights = np.stack([np.ones_like(rank), 2 * rank + 1, size], 1)
        return cls._binned(_rounded(score[chosen]), weights)

    @classmethod
    def empty(cls) -> "Histogram":
        """No scores yet."""
        return cls(np.empty(0, np.float32), np.empty((0, 3), np.int64))

    @classmethod
    def _binned(cls, scores: np.ndarray, weights: np.ndarray) -> "Histogram":
        distinct, place = np.unique(scores, return_inverse=True)
        sums = [np.bincount(place, column, len(distinct)) for column in weights.T]
        return cls(distinct, np.stack(sums, 1).astype(np.int64))

    def __add__(self, other: "Histogram") -> "Histogram":
        scores = np.concatenate([self.scores, other.scores])
        return self._binned(scores, np.concatenate([self.weights, other.weights]))

    def as_one_window(self, low_is_error: bool) -> "Histogram":
        """The same scores as if one window had them all."""
        counts = self.weights[:, 0]
        errors = counts.cumsum() if low_is_error else counts[::-1].cumsum()[::-1]
        squares = errors**2 - (errors - counts) ** 2
        return Histogram(self.scores, np.stack([counts, squares, counts * self.total], 1))

    @property
    def total(self) -> int:
        """How many scores were counted."""
        return int(self.weights[:, 0].sum())

    def up_to(self, threshold: float | np.ndarray) -> np.ndarray:
        """[..., 3]: the weights of the scores at or below a threshold."""
        sums = np.concatenate([np.zeros((1, 3), np.int64), self.weights.cumsum(0)])
        return sums[np.searchsorted(self.scores, threshold, side="right")]

    def above(self, threshold: float | np.ndarray) -> np.ndarray:
        """[..., 3]: the weights of the scores above a threshold."""
        return self.weights.sum(0) - self.up_to(threshold)

    def threshold(self, rate: float) -> float:
        """The lowest bin that at most this share of the scores exceeds."""
        exceeding = self.total - self.weights[:, 0].cumsum()
        return float(self.scores[np.argmax(exceeding <= rate * self.total * (1 + 1e-12))])


def _rounded(scores: np.ndarray) -> np.ndarray:
    """Round up, so that a score exceeds a bin exactly when its own bin does."""
    single = scores.astype(np.float32)
    single = np.where(np.abs(single) < _SMALLEST, (single > 0) * np.float32(_SMALLEST), single)
    mask = np.int32(2**_DROPPED_BITS - 1)
    return ((single.view(np.int32) + mask * (single > 0)) & ~mask).view(np.float32)
