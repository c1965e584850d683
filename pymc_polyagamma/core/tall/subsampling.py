"""Which rows of a system are expanded and about what point, and what a subsampled move costs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.compiled.foreign import Callback
from pymc_polyagamma.core.rows.interface import Rows
from pymc_polyagamma.core.systems.density import Quadratic
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.workspace import Workspace
from pymc_polyagamma.core.tall.subsampled_test import RowSupply, SubsampledTest
from pymc_polyagamma.core.tall.surrogate import Expansion, Surrogate, expand, lay_out_heavy

# Counted operations, in about nanoseconds.
_LEAST_PASS_COST = 8000.0
_TEST_COST, _SAMPLED_ROW_COST, _SAMPLED_NUMBER_COST = 400.0, 100.0, 10.0
_SMALL_SHARE = 0.02  # Of a pass: such a likelihood is simply read.
_WIDENING = 3.0
_MOST_EFFECTS = 300
_LEAST_ROWS_PER_SQUARE = 5  # Times the square of the effects: with fewer, the remainders rule.


def _parts(layout: SystemLayout) -> list[Any]:
    return getattr(layout.rows, "parts", [layout.rows])


def tall_parts(layout: SystemLayout) -> list[Any]:
    """Return the likelihoods to expand, or none if that cannot pay."""
    system, cost = layout.system, layout.rows.evaluate_cost
    is_closed = np.isin(system.inputs, system.theta).all()
    if layout.columns or not is_closed or cost < _LEAST_PASS_COST:
        return []
    parts = [x for x in _parts(layout) if x.fixed_counts and x.evaluate_cost > _SMALL_SHARE * cost]
    size = len(_used(parts)) if sum(x.evaluate_cost for x in parts) > cost / 2 else 0
    is_tall = sum(x.size for x in parts) >= _LEAST_ROWS_PER_SQUARE * size**2
    return parts if is_tall and 0 < size <= _MOST_EFFECTS else []


def _used(parts: Sequence[Any]) -> Indices:
    sides = [side for part in parts for side in part.curvature_pattern]
    return np.unique(np.concatenate(sides)).astype(np.int64)


def compile_subsampling() -> None:
    for kind in (Surrogate, RowSupply, SubsampledTest, Callback):
        kind.__new__(kind)


def expand_tall_parts(layout: SystemLayout, reference: Quadratic) -> Expansion | None:
    """Expand them about the reference's anchor."""
    parts, shape = tall_parts(layout), (layout.effects, layout.effects)
    used, half = _used(parts), csr_array((reference.gram, layout.rows.curvature_pattern), shape)
    half = half[used][:, used].toarray()
    curvature = half + half.T - np.diag(half.diagonal())
    return expand(parts, used, reference.anchor[used], curvature, layout.rows.evaluate_cost)


class Subsampling:
    """All that a system's subsampled chains share."""

    def __init__(self, layout: SystemLayout, expansion: Expansion) -> None:
        self.layout, self.expansion, parts = layout, expansion, tall_parts(layout)
        self._surveyed = list(zip(parts, expansion.surveys, strict=True))
        self._others = [x for x in _parts(layout) if x not in parts]
        self._heavy = [
            lay_out_heavy(part, expansion.frame, sums.heavy, layout.effects)
            for part, sums in self._surveyed
            if len(sums.heavy.rates)
        ]
        size = len(expansion.frame.used)
        # The rates bound the skewness, and a wider proposal than this is seldom accepted.
        skew = min(1.0, sum(each.rate for each in expansion.surveys))
        self.width = math.sqrt(1 + _WIDENING * skew / math.sqrt(size))
        self.evaluate_cost = 10 * size + 0.15 * size**2
        self.evaluate_cost += sum(x.evaluate_cost for x in [*self._heavy, *self._others])

    def test_cost(self, span: float | None = None) -> float:
        """Return the counted operations of a test inside the radius."""
        frame = self.expansion.frame
        reading = sum(
            x.rate
            * (_SAMPLED_ROW_COST + _SAMPLED_NUMBER_COST * math.prod(x.heavy.design.shape[1:]))
            for x in self.expansion.surveys
        )
        measuring = 2 * self.layout.effects_cost + 0.3 * frame.root.size
        return _TEST_COST + measuring + (span or frame.typical_span) * reading

    def surrogate(self, whole: Rows) -> Rows:
        return Surrogate(whole, self.expansion, self._heavy, self._others)

    def test(self, workspace: Workspace, period: int) -> SubsampledTest:
        frame = self.expansion.frame
        supplies = [RowSupply(part, frame, sums) for part, sums in self._surveyed]
        return SubsampledTest(workspace.state, workspace.density, supplies, frame, period)
