"""Successive-cancellation list decoding of a polar code (Tal and Vardy), compiled.

It does what Sionna's decoder does, and tests hold it to that. The paths lie on the last axis, so
that each step is one vector operation. A subtree whose bits are all frozen, or all but the last,
is one leaf. Here a positive log-odds speaks for 0.
"""

import numpy as np
from numba import njit

from gfra_torch.ops.numba.caching import entry_point
from gfra_torch.ops.numba.simd import Array

_ZERO, _ONE = np.float32(0), np.float32(1)
_LN_2, _SLOPE = np.float32(np.log(2)), np.float32(1 / (8 * np.log(2)))
_UNUSED = np.float32(1e30)
_step = njit(inline="never", fastmath=True, error_model="numpy")


@entry_point
def decode(log_odds: Array, leaves: Array, syndromes: Array, list_size: int, bits: Array) -> None:
    """Fill in each word's likeliest `bits` [word, bit] that pass the CRC, or else some that fail.

    Args:
        log_odds: [word, length], of the mother code.
        leaves: [leaf, 2]: log₂ of each one's size, and whether it has a bit.
        syndromes: [bit], what each adds to the CRC's remainder.
    """
    length = log_odds.shape[1]
    top = int(np.log2(length) + 0.5)
    # The node of size n has its log-odds, and its left child's word, in the rows from n on.
    odds = np.empty((2 * length, list_size), np.float32)
    left = np.empty((2 * length, list_size), np.float32)
    signs = np.empty((length, list_size), np.float32)
    origin = np.empty((top + 1, list_size), np.uint32)  # where each path lies in each node
    parents = np.empty((len(syndromes), list_size), np.uint32)
    chosen = np.empty((len(syndromes), list_size), np.bool_)
    metric, other = np.empty(list_size, np.float32), np.empty(list_size, np.float32)
    for word in range(len(log_odds)):
        for row in range(length):
            for path in range(list_size):
                odds[length + row, path] = log_odds[word, row]
        metric.fill(_UNUSED)
        metric[0] = 0
        level, place, bit = top, 0, 0
        for leaf in range(len(leaves)):
            while level > leaves[leaf, 0]:
                _go_left(odds, origin[level], 1 << (level - 1))
                level -= 1
            _weigh(odds, 1 << level, metric, other)
            signs[: 1 << level].fill(1)
            if leaves[leaf, 1]:
                _fork(metric, other, parents[bit], chosen[bit], origin, level)
                _repeat(signs, 1 << level, chosen[bit])
                bit += 1
            place += 1 << leaves[leaf, 0]
            while level < top and not (place >> level) & 1:
                _join(signs, left, origin[level + 1], 1 << level)
                level += 1
            if level < top:
                _go_right(odds, left, signs, origin[level + 1], 1 << level)
        _best(metric, parents, chosen, syndromes, bits[word])


@_step
def _excess(x: np.float32) -> np.float32:
    """ln(1 + e^−|x|), to within 0.02, and exact in value and slope at 0."""
    root = max(_ZERO, _ONE - _SLOPE * abs(x))
    return _LN_2 * (root * root) * (root * root)


@_step
def _go_left(odds: Array, origin: Array, half: int) -> None:
    count = len(origin)
    for path in range(count):
        origin[path] = path
    rows = odds.reshape(-1)
    child, first, second = rows[half * count :], rows[2 * half * count :], rows[3 * half * count :]
    for n in range(half * count):
        a, b = first[n], second[n]
        child[n] = (abs(a + b) - abs(a - b)) / np.float32(2) + _excess(a + b) - _excess(a - b)


@_step
def _go_right(odds: Array, left: Array, signs: Array, origin: Array, half: int) -> None:
    """The parent's log-odds are then spent, and its place in `origin` serves the left word."""
    for row in range(half):
        first, second, child = odds[2 * half + row], odds[3 * half + row], odds[half + row]
        own, kept = signs[row], left[2 * half + row]
        for path in range(len(origin)):
            child[path] = second[origin[path]] + own[path] * first[origin[path]]
            kept[path] = own[path]
    for path in range(len(origin)):
        origin[path] = path


@_step
def _join(signs: Array, left: Array, origin: Array, half: int) -> None:
    for row in range(half):
        own, later, kept = signs[row], signs[half + row], left[2 * half + row]
        for path in range(len(origin)):
            later[path] = own[path]
            own[path] *= kept[origin[path]]


@_step
def _repeat(signs: Array, size: int, ones: Array) -> None:
    for row in range(size):
        for path in range(len(ones)):
            signs[row, path] = -_ONE if ones[path] else _ONE


@_step
def _weigh(odds: Array, size: int, zeros: Array, ones: Array) -> None:
    """Each path's metric if the leaf is all zeros, and if it is all ones."""
    for path in range(len(zeros)):
        ones[path] = zeros[path]
    for row in range(size):
        own = odds[size + row]
        for path in range(len(zeros)):
            cost = max(_ZERO, own[path]) + _excess(own[path])
            ones[path] += cost
            zeros[path] += cost - own[path]


@_step
def _fork(
    metric: Array, other: Array, parent: Array, one: Array, origin: Array, level: int
) -> None:
    """Each path takes its better bit. Then the worst give way to others' second choices."""
    for path in range(len(metric)):
        parent[path] = path
        one[path] = other[path] < metric[path]
        metric[path], other[path] = min(metric[path], other[path]), max(metric[path], other[path])
    while True:
        best = worst = 0
        lowest, highest = other[0], metric[0]
        for path in range(1, len(metric)):
            if other[path] < lowest:
                best, lowest = path, other[path]
            if metric[path] > highest:
                worst, highest = path, metric[path]
        if lowest >= highest:
            return
        metric[worst], parent[worst], one[worst] = lowest, best, not one[best]
        other[best] = other[worst] = _UNUSED
        for above in range(level + 1, len(origin)):
            origin[above, worst] = origin[above, best]


@_step
def _best(metric: Array, parents: Array, chosen: Array, syndromes: Array, bits: Array) -> None:
    for _ in range(len(metric)):
        path = np.argmin(metric)
        if metric[path] >= _UNUSED:
            break
        metric[path] = _UNUSED
        syndrome = 0
        for bit in range(len(bits) - 1, -1, -1):
            bits[bit] = chosen[bit, path]
            syndrome ^= syndromes[bit] * bits[bit]
            path = np.int64(parents[bit, path])
        if not syndrome:
            return
