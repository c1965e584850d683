"""Time `random_polyagamma` beside the `polyagamma` package, on one thread.

    python benchmarks/variates.py

Both are called through their public functions, with the same z from N(0, 2²), the peer with its
default method. They take turns, and each keeps its least processor time, so that a busy machine
changes the ratios little. The exit status is 1 if a target is missed.
"""

import functools
import sys
import time
from collections.abc import Callable

import numpy as np
import polyagamma

from pymc_polyagamma import random_polyagamma

DRAWS, TURNS = 100_000, 9
# How many times as fast as the peer we aim to be. Above h = 50 it draws from a normal law instead.
TARGETS = {1: 4, 0.4: 3, 2.7: 3, 12: 3, 40: 2}
# A draw at h = 1e6 may cost this many draws at h = 40.
GROWTH_TARGET = 10


def nanoseconds(functions: list[Callable], h: float, draws: int = DRAWS) -> np.ndarray:
    """Return what one draw costs with each function."""
    rng = np.random.default_rng(0)
    z, out = rng.normal(0, 2, draws), np.empty(draws)
    calls = [functools.partial(draw, h, z, out=out, random_state=rng) for draw in functions]
    times = np.empty((TURNS, len(calls)))
    for turn, index in np.ndindex(times.shape):
        start = time.process_time_ns()
        calls[index]()
        times[turn, index] = time.process_time_ns() - start
    return times.min(axis=0) / draws


def main() -> int:
    print(f"{'h':>6} {'ours, ns':>10} {'peer, ns':>10} {'ratio':>7} {'target':>7}")
    costs, met = {}, True
    for h, target in TARGETS.items():
        costs[h], peer = nanoseconds([random_polyagamma, polyagamma.random_polyagamma], h)
        print(f"{h:6g} {costs[h]:10.1f} {peer:10.1f} {peer / costs[h]:7.1f} {target:7}")
        met &= peer / costs[h] >= target
    for h, draws in (1e3, DRAWS), (1e6, DRAWS), (1e9, 10_000), (1e12, 20):
        [costs[h]] = nanoseconds([random_polyagamma], h, draws)
        print(f"{h:6g} {costs[h]:10.0f}")
    growth = costs[1e6] / costs[40]
    print(f"h = 1e6 costs {growth:.1f} times h = 40; the target is at most {GROWTH_TARGET}.")
    return 0 if met and growth <= GROWTH_TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
