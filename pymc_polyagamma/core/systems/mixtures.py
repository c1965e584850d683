"""Makes heavy-tailed rows Gaussian, given a hidden precision each (Andrews and Mallows, 1974).

The precisions lie after the visible state. Each row's weight becomes a value of its own, its
precision times the value that it had, and the rest of the core sees an ordinary system.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Slots, Vector, slots
from pymc_polyagamma.core.record import LAPLACE, Precisions, Problem, System
from pymc_polyagamma.core.systems.prior import Prior, PriorLayout


def given_precisions(problem: Problem) -> Iterator[System]:
    """Yield each system, with its heavy-tailed rows made Gaussian."""
    start = problem.size
    for system in problem.systems:
        if count := system.heavy_rows:
            yield _mixed(system, start + np.arange(count))
            start += count
        else:
            yield system


def _mixed(system: System, indices: Indices) -> System:
    first = place = system.values.size if system.values else 1
    gaussian, weights, tails = list(system.gaussian), [], []
    for k, rows in enumerate(system.gaussian):
        if rows.freedom is not None:
            own = place + np.arange(len(rows.weight))
            gaussian[k], place = replace(rows, weight_value=own, freedom=None), place + len(own)
            weights.append(rows.weight_value)
            tails.append(rows.freedom)
    sources, freedom = np.concatenate(weights), np.concatenate(tails)
    local = (replace(x, owner=np.append(x.owner, x.owner[sources])) for x in system.local_scales)
    precisions = Precisions(indices, np.arange(first, place), sources, freedom)
    return replace(system, gaussian=(*gaussian,), local_scales=(*local,), precisions=precisions)


class HeavyPrior(Prior):
    """Its heavy-tailed `rows` have their precisions at the `indices` of the state."""

    state: Vector
    indices: Slots
    rows: Slots
    freedom: Vector

    def __init__(self, layout: PriorLayout, precisions: Precisions, state: Vector) -> None:
        super().__init__(layout)
        self.state, self.freedom = state, precisions.freedom
        self.indices = slots(precisions.indices)
        self.rows = slots(np.flatnonzero(np.isin(layout.weight_value, precisions.values)))

    def integrate_precisions(self) -> float:
        total = 0.0
        for k in range(len(self.rows)):
            square, freedom = self.squared_residual(k), self.freedom[k]
            if freedom == LAPLACE:
                term = -math.sqrt(square)
            else:
                term = -(freedom + 1) / 2 * math.log1p(square / freedom)
            total += term - self.terms[self.rows[k]]
            self.terms[self.rows[k]] = term
        return total

    def squared_residual(self, k: int) -> float:
        return -2 * self.terms[self.rows[k]] / self.state[self.indices[k]]
