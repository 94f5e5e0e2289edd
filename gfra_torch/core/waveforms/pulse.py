"""The raised-cosine pulse, and its root, which is the matched filter."""

import math

import torch
from torch import Tensor


def raised_cosine(time: Tensor, roll_off: float) -> Tensor:
    """p(t), for t in symbols.

    The usual cos(πβt)/(1 − 4β²t²) is 0/0 at t = ±1/(2β). It equals the two sincs here.
    """
    edge = roll_off * time
    return time.sinc() * ((edge + 0.5).sinc() + (edge - 0.5).sinc()) * (math.pi / 4)


def root_raised_cosine(time: Tensor, roll_off: float) -> Tensor:
    """The pulse of unit energy whose square in frequency is p. This form has no 0/0 either."""
    edge = roll_off * time
    turn = math.pi * time
    later = (edge + 0.25).sinc() * (turn + math.pi / 4).cos()
    earlier = (edge - 0.25).sinc() * (turn - math.pi / 4).cos()
    return (1 - roll_off) * ((1 - roll_off) * time).sinc() + roll_off * (later + earlier)


def all_lags(window_length: int, device: torch.device) -> Tensor:
    """Every lag at which a symbol of the window can reach another."""
    return torch.arange(1 - window_length, window_length, device=device)


def pulse_taps(delays: Tensor, lags: Tensor, roll_off: float) -> Tensor:
    """[..., lag, path]: p(lag − τ) for delays [..., path] and whole lags.

    The angle sums are split, so that no sine is taken for each tap. The few taps near a 0/0 of
    that form come from `raised_cosine`.
    """
    lags = lags.to(delays)[:, None]
    delays = delays[..., None, :]
    time = lags - delays
    turn = math.pi * roll_off
    sine = (math.pi * delays).sin() / math.pi
    sign = 2 * (lags % 2) - 1
    taps = (sign * (turn * lags).cos()) * (sine * (turn * delays).cos())
    taps.addcmul_(sign * (turn * lags).sin(), sine * (turn * delays).sin())
    below = time.addcmul(time.square(), time, value=-4 * roll_off**2)
    near = (below.abs() < 1e-4).nonzero(as_tuple=True)
    return taps.div_(below).index_put_(near, raised_cosine(time[near], roll_off))
