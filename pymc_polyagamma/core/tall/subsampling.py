"""Subsampled moves: which rows are expanded, and the test that makes a surrogate's move exact.

A move that is reversible for the surrogate's posterior makes this delayed acceptance (Christen and
Fox, 2005). An HMC trajectory instead adds its own log ratio to the test. Outside the radius all
the rows are read, a rule that treats the two points alike.

Each row arrives by a Poisson process that is independent of the chain. So a batch of arrivals can
be fetched ahead, in one request to wherever the rows are, and each test uses the next span of time.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_polyagamma.core.arrays import Indices, Matrix, Tiles, Vector
from pymc_polyagamma.core.compiled import foreign, loops
from pymc_polyagamma.core.compiled.foreign import Callback
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.families.base import VALUE, Evaluator
from pymc_polyagamma.core.kernels.kernel import acceptance_probability
from pymc_polyagamma.core.rows.interface import Rows
from pymc_polyagamma.core.systems.density import Density, Quadratic
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.workspace import Workspace
from pymc_polyagamma.core.tall.expansion import (
    Expansion,
    Frame,
    Source,
    Surrogate,
    Survey,
    arrivals,
    expand,
    lay_out_heavy,
)
from pymc_polyagamma.core.variates.stream import Random

_ROWS_AT_ONCE = 16  # Rows that are evaluated together, each at two points.
_MOST_NUMBERS, _MOST_TESTS = 200_000, 1000  # In one batch.
_LONGEST = 1e300
_TUNING_SLACK = 2.0  # A dispersed chain may be this many radii away, and will soon be inside.
# Counted operations, in about nanoseconds.
_LEAST_PASS_COST = 8000.0
_TEST_COST, _SAMPLED_ROW_COST, _SAMPLED_NUMBER_COST = 400.0, 100.0, 10.0
_SMALL_SHARE = 0.02  # Of a pass: such a likelihood is simply read.
_WIDENING = 3.0
_MOST_EFFECTS = 300
_LEAST_ROWS_PER_SQUARE = 5  # Times the square of the effects: with fewer, the remainders rule.


class RowSupply(Struct):
    """The batch of arrivals with the seed `key`. It is used up to `time`, and to index `first`."""

    callback: foreign.Callback
    evaluator: Evaluator
    givens: Matrix
    quadratic: Vector
    duration: float
    key: int
    fetched_key: int
    time: float
    first: int
    times: Vector
    design: Tiles
    inputs: Matrix
    slopes: Matrix
    curvature: Tiles
    rates: Vector

    tuned = ("key", "time", "first")

    def __init__(self, source: Source, frame: Frame, sums: Survey) -> None:
        self._source, self._frame = source, frame
        (_, count, width), inputs = sums.heavy.design.shape, sums.heavy.inputs.shape[1]
        self.callback = foreign.Callback(self._fetch)
        family, height = source.family, 2 * _ROWS_AT_ONCE
        self.evaluator = family.evaluator(count, family.pairs(count, False), [], height)
        self.givens, self.quadratic = np.zeros((inputs - count, height)), np.zeros(height)
        rows = _MOST_NUMBERS / (count * width + inputs)
        longest = _MOST_TESTS * self._frame.typical_span
        self.time = self.duration = longest / max(1.0, longest * sums.rate / rows)

    @interpreted
    def _fetch(self) -> None:
        times, batch = arrivals(self._source, self._frame, self.key, self.duration)
        self.times, self.fetched_key = np.append(times, _LONGEST), self.key
        self.design, self.inputs, self.slopes, self.curvature, self.rates = batch

    def log_ratio(self, old: Vector, new: Vector, span: float, random: Random) -> float:
        """Return what replaces ΣΔrᵢ in a Metropolis test, given that |Δrᵢ| ≤ bᵢ = rateᵢ·span.

        Row i's arrivals are thinned to a Poisson count of mean φᵢ = bᵢ − max(0, Δrᵢ). The reverse
        move would have φ′ᵢ = φᵢ + Δrᵢ. With the counts as auxiliary variables, the exponentials in
        their probabilities cancel the remainders, and leave a factor of φ′ᵢ/φᵢ for each arrival.
        """
        left, total = span, 0.0
        while left > 0:
            if self.time >= self.duration:
                self.key, self.time, self.first = 1 + int(random.uniform() * 2.0**52), 0.0, 0
            if self.fetched_key != self.key:
                self.callback.run()
            self.time += left
            left, last = self.time - self.duration, self.first
            while self.times[last] < self.time:
                last += 1
            while self.first < last:
                count = min(_ROWS_AT_ONCE, last - self.first)
                total += self._thin(count, old, new, span, random)
                self.first += count
        return total

    def _thin(self, count: int, old: Vector, new: Vector, span: float, random: Random) -> float:
        """Thin the next `count` arrivals, and return Σ log(φ′ᵢ/φᵢ) over those that are kept."""
        predictors, givens, quadratic = self.evaluator.predictors, self.givens, self.quadratic
        size = len(predictors)
        for place in range(2 * count):
            row, distance = self.first + (place >> 1), new if place & 1 else old
            quadratic[place] = 0.0
            for k in range(size):
                predictors[k, place] = loops.dot(self.design[row, k], distance, len(distance))
            for k in range(size):
                slope = self.slopes[row, k]
                for m in range(size):
                    slope -= self.curvature[row, k, m] * predictors[m, place] / 2
                quadratic[place] += slope * predictors[k, place]
            for k in range(size):
                predictors[k, place] += self.inputs[row, k]
            for k in range(len(givens)):
                givens[k, place] = self.inputs[row, size + k]
        self.evaluator.evaluate(givens, VALUE)
        terms, ratio = self.evaluator.terms, 1.0
        for i in range(count):
            change = (terms[2 * i + 1] - terms[2 * i]) - (quadratic[2 * i + 1] - quadratic[2 * i])
            bound = self.rates[self.first + i] * span
            mean = bound - (change if change > 0 else 0.0)
            if random.uniform() * bound < mean:
                ratio *= (mean + change) / mean
        return math.log(ratio) if ratio > 0 else -math.inf


class Correction(Struct):
    """What follows each step: nothing, unless it is subsampled.

    One sweep in a `period` reads all the rows. Each of the `supplies` has a state of its own.
    """

    period: int

    def __init__(self) -> None:
        self.period, self.supplies = 1, tuple[RowSupply, ...]()

    @interpreted
    def review(self, is_tuning: bool) -> None:
        """Subsample from now on only if the state is near enough for that to be of use."""

    def open(self, is_subsampled: bool) -> None:
        """Precede a step. Unless it is subsampled, every evaluation then reads all the rows."""

    def close(self, deferred: float, random: Random) -> bool:
        """Follow a step, which may have `deferred` a log ratio. Undo it, or say that it stands."""
        return True


class SubsampledTest(Correction):
    """`effects` and `distances` have a row for the point before a move, and one for after it."""

    state: Vector
    density: Density
    surrogate: Surrogate
    supplies: tuple[RowSupply, ...]
    root: Matrix
    radius: float
    saved: Vector
    effects: Matrix
    distances: Matrix
    norms: Vector
    tests: int
    far_tests: int
    passed: int
    spans: float

    def __init__(
        self, density: Density, supplies: Sequence[RowSupply], frame: Frame, period: int
    ) -> None:
        assert isinstance(density.rows, Surrogate)
        self.state, self.density, self.surrogate = density.state, density, density.rows
        self.supplies, self._subsampled_period = tuple(supplies), period
        self.root, self.radius, self.period = frame.root, frame.radius, period
        self.saved, self.norms = self.state.copy(), np.zeros(2)
        self.effects = np.zeros((2, len(density.effects)))
        self.distances = np.zeros((2, len(frame.root)))

    @interpreted
    def review(self, is_tuning: bool) -> None:
        self._measure(0)
        is_near = self.norms[0] <= self.radius * (_TUNING_SLACK if is_tuning else 1)
        self.period = self._subsampled_period if is_near else 1
        self._switch(self.period > 1)

    def open(self, is_subsampled: bool) -> None:
        self._switch(is_subsampled)
        if is_subsampled:
            loops.copy(self.state, self.saved)
            self._measure(0)

    def close(self, deferred: float, random: Random) -> bool:
        stands = not self.surrogate.is_on or self._passes(deferred, random)
        if not stands:
            loops.copy(self.saved, self.state)
        self._switch(self.period > 1)
        return stands

    def _switch(self, is_on: bool) -> None:
        if self.surrogate.is_on != is_on:
            self.surrogate.is_on = is_on
            self.density.known_parts[0] = self.density.known_parts[1] = 0

    def _measure(self, point: int) -> None:
        density, surrogate, distance = self.density, self.surrogate, self.distances[point]
        density.follow_state()
        density.update_effects()
        loops.copy(density.effects, self.effects[point])
        for j in range(len(distance)):
            distance[j] = density.effects[surrogate.used[j]] - surrogate.centre[j]
        square = 0.0
        for j in range(len(distance)):
            z = loops.dot(self.root[j], distance, len(distance))
            square += z * z
        self.norms[point] = math.sqrt(square)

    def _passes(self, deferred: float, random: Random) -> bool:
        self._measure(1)
        old, new = self.norms[0], self.norms[1]
        self.tests += 1
        if old <= self.radius and new <= self.radius:
            span = old * old * old + new * new * new
            sampled = deferred
            for supply in self.supplies:
                sampled += supply.log_ratio(self.distances[0], self.distances[1], span, random)
            is_passed = random.uniform() < acceptance_probability(sampled)
            self.spans += span
            self.passed += is_passed
            return is_passed
        self.far_tests += 1
        log_ratio, unused = deferred, self.density.effect_gradient
        for point in range(2):
            effects = self.effects[point]
            remainder = self.surrogate.whole.evaluate(effects, VALUE, unused)
            remainder -= self.surrogate.evaluate(effects, VALUE, unused)
            log_ratio += remainder if point else -remainder
        return random.uniform() < acceptance_probability(log_ratio)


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
        return SubsampledTest(workspace.density, supplies, frame, period)
