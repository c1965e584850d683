"""Check a record's numbers, and compare its density with PyMC's, before a run and after it.

The graph has already proved the two equal, so this guards against a fault of ours or a change in
PyMC. Only differences count, along the variables of one system, and none that rounding explains.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.core.record import NO_COEFFICIENT, Affine, LikelihoodRows, Problem, System
from pymc_polyagamma.errors import ImproperError, NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.frozen import INVALID
from pymc_polyagamma.graph.rounding import rounding_error, stabilised
from pymc_polyagamma.reading.building.imputation import Imputer
from pymc_polyagamma.reading.factors import Factor, ModelGraph
from pymc_polyagamma.reading.priors.gaussian import total_log_density

_TOLERANCE = 0.01  # A smaller error in the log density changes no probability by more than 1%.
_TOLERANCE_NEAR_START, _LP_TOLERANCE, _NUDGE = 1e-5, 1e-7, 0.2
_RELATIVE_TOLERANCE = {"float32": 1e-5, "float64": 1e-10}
_NEGLIGIBLE = 25.0  # It does not matter whether a point this far below the draws is possible.
# The nearer three come before a sigmoid rounds to 1, and the others after any clipping of it.
_FAR = np.array([[25, 30, 35], [60, 120, 240]])
_LEVEL, _MOST_PROBED = 1e-6, 16


class Point(NamedTuple):
    """Every value variable, with the two log densities there."""

    values: dict[Variable, np.ndarray]
    ours: float
    theirs: float


class Audit:
    """Holds PyMC's density of the `factors`, but for those that only other steps change.

    Where we update the whole model, `constant` may be what PyMC's log density has beyond ours.
    """

    def __init__(self, graph: ModelGraph, problem: Problem, imputers: Sequence[Imputer]) -> None:
        self.graph, self._problem, self._imputers = graph, problem, imputers
        self._rng, self._values = np.random.default_rng(0), {x.name: x for x in graph.values}
        is_single = any(value.type.dtype == "float32" for value in graph.values)
        self._dtype = "float32" if is_single else "float64"
        updated = {self._values[x.name] for x in problem.variables if x.updated}
        # A missing outcome's own density integrates to 1, wherever its parameters are valid.
        missing = [graph.priors[self._values[x.name]] for x in imputers if not x.is_summed]
        is_one = not problem.systems[1:] and not is_single
        self._is_whole = is_one and len(updated) == len(graph.values)
        ours = (x for x in graph.factors if self._is_whole or graph.parents(x) & updated)
        self.factors, self.constant = [x for x in ours if x not in missing], np.nan
        self._density = total_log_density(graph, self.factors)
        if missing:
            self._density += pt.switch(total_log_density(graph, missing) > -np.inf, 0.0, -np.inf)

    def require_agreement_near(self, start: Vector) -> None:
        """Raise `NotConjugateError` if the two differ where both are finite, about a state."""
        for system in self._problem.systems:
            origin = start.copy()
            origin[system.coefficients] = 0  # There no row is saturated, but it may be impossible.
            points = self._points_near(origin, system) or self._points_near(start, system)
            if found := self.difference(points, _TOLERANCE_NEAR_START):
                raise NotConjugateError(
                    f"The density that was read for {self._problem.names(system.indices)} is not "
                    f"PyMC's: {found}. Use NUTS for this model, and please report it as a bug of "
                    "pymc-polyagamma."
                )
            gaps = [x.theirs - x.ours for x in points]
            if self._is_whole and gaps[1:] and np.ptp(gaps) < _LP_TOLERANCE:
                self.constant = float(np.mean(gaps))

    def _points_near(self, centre: Vector, system: System) -> list[Point]:
        own, states, reach = system.indices, np.tile(centre, (3, 1)), np.full(len(centre), _NUDGE)
        reach[system.coefficients] /= np.maximum(1, system.column_sizes())
        states[:, own] += reach[own] * self._rng.uniform(-1, 1, (len(states), len(own)))
        binary = np.intersect1d(self._problem.indicator_indices(), own)
        states[:, binary] = self._rng.integers(2, size=(len(states), len(binary)))
        with np.errstate(all="ignore"):
            points = [self.point(state, log_density(system, state)) for state in states]
        return [point for point in points if np.isfinite(point.ours + point.theirs)]

    def point(self, state: Vector, ours: float) -> Point:
        """Complete a state with a draw of what we sum out, given our log density without that."""
        states: Matrix = state[None].copy()
        level = np.array([ours - self._problem.log_jacobian(state)])
        values = dict(self.graph.dependence.point)
        for imputer in self._imputers:
            with contextlib.suppress(*INVALID):  # At an impossible state, any value will do.
                imputer.draw(states, self._rng, level if imputer.is_summed else None)
        for variable in self._problem.variables:
            dtype = float if variable.dtype.startswith("float") else variable.dtype
            values[self._values[variable.name]] = variable.read(states[0]).astype(dtype)
        return Point(values, float(level[0]), density_at(self._density, values))

    def difference(self, points: Sequence[Point], tolerance: float = _TOLERANCE) -> str | None:
        """Describe how the two densities differ between the first point and another, if they do."""
        for point in points[1:]:
            found = self._compare(points[0], point, tolerance)
            if found and self._is_confirmed([points[0], point], tolerance):
                return found
        return None

    def _compare(self, base: Point, point: Point, slack: float) -> str | None:
        ours, theirs = point.ours - base.ours, point.theirs - base.theirs
        if not np.isfinite(base.theirs) or (np.isfinite(ours) and not np.isfinite(theirs)):
            return "PyMC's density is zero at a draw"
        if not np.isfinite(ours):
            is_likely = -_NEGLIGIBLE < theirs < np.inf and slack < 1
            return "a proposal that PyMC allows was rejected as impossible" if is_likely else None
        slack += _RELATIVE_TOLERANCE[self._dtype] * (abs(base.theirs) + abs(base.ours))
        if abs(ours - theirs) <= slack + 1e-5 * abs(theirs):
            return None
        return f"the log density changes by {ours:.8g} where PyMC's does by {theirs:.8g}"

    def _is_confirmed(self, pair: Sequence[Point], tolerance: float) -> bool:
        """Ask again, allowing for PyMC's rounding, and then with the rewrites of its compiler."""
        for graph in (lambda: self._density, lambda: self._stable):
            slack = tolerance + sum(rounding_error(graph(), x.values, self._dtype) for x in pair)
            base, point = (x._replace(theirs=density_at(graph(), x.values)) for x in pair)
            if np.isinf(slack) or not self._compare(base, point, slack):
                return False
        return True

    @functools.cached_property
    def _stable(self) -> Variable:
        return stabilised(self._density, self.graph.dependence)


def density_at(density: Variable, values: dict[Variable, np.ndarray]) -> float:
    try:
        return float(evaluate(density, values))
    except (*INVALID, NotImplementedError):
        return np.nan


def require_finite(
    problem: Problem, system: System, state: Vector, numbers: Sequence[Indices | None]
) -> None:
    """Refuse NaN or infinity in the data, naming the first row that has it by its `numbers`."""
    values = system.values_at(state)
    effects = system.effects
    is_bad = ~np.isfinite(effects(np.ones(system.size), values))
    for rows in system.gaussian:
        if (is_nan := np.isnan(rows.weight * values[rows.weight_value])).any():
            raise NotConjugateError(
                f"The spread of {rows.name!r} is NaN at element {np.argmax(is_nan)}. Check the "
                "data that it is computed from, and the initial values."
            )
    for name, affine, own in _affines(system, numbers):
        if found := _first_bad_entry(affine, is_bad):
            row, effect = found[0] if own is None else own[found[0]], found[1]
            coefficients = effects.coefficient[effects.effect == effect]
            coefficients = coefficients[coefficients != NO_COEFFICIENT] + system.coefficients.start
            term = f"the term of {problem.label(coefficients[0])}" if len(coefficients) else None
            raise NotConjugateError(
                f"Row {row} of {name} has a NaN or an infinity, in {term or 'its offset'}. "
                "Drop or fill in such rows, and check that the initial values are valid."
            )


def shared_between_classes(system: System) -> Indices:
    """Return the indices in the state of coefficients that reach several classes of a softmax."""
    effects, reached = system.effects, set()
    for rows in system.likelihoods:
        for number, logit in enumerate(rows.predictors if len(rows.predictors) > 1 else ()):
            coefficients = effects.coefficient[np.isin(effects.effect, logit.columns())]
            reached |= {(j, number) for j in np.unique(coefficients) if j != NO_COEFFICIENT}
    classes = np.bincount([coefficient for coefficient, _ in reached], minlength=1)
    return np.flatnonzero(classes > 1) + system.coefficients.start


def require_possible(
    system: System, rows: LikelihoodRows, state: Vector, factor: Factor, numbers: Indices
) -> None:
    """Refuse a row of a formula that has no density at the start. `numbers` are the user's."""
    effects = system.effects(state[system.coefficients], system.values_at(state))
    if (is_bad := ~np.isfinite(rows.family.log_density(*rows.inputs_at(effects)))).any():
        raise NotConjugateError(
            f"Row {numbers[is_bad][0]} of {factor.description} is impossible at the initial "
            "values, and no better ones were found. Check that its outcome is in range and its "
            "data are finite; if they are, give an `initval` under which it can happen."
        )


def require_falling(system: System, state: Vector, indices: Indices, problem: Problem) -> None:
    """Refuse an element of θ that has a flat prior, if the density levels off far along it."""
    start = state.copy()
    start[system.coefficients] += 0.01 * (2 + np.sin(np.arange(system.size)))
    probes = itertools.product(indices[:_MOST_PROBED], (*_FAR, *-_FAR))
    for position, steps in probes:
        far = np.tile(start, (len(steps), 1))
        far[:, position] += steps
        with np.errstate(all="ignore"):
            is_level = np.ptp([log_density(system, each) for each in far]) < _LEVEL
        if is_level:
            raise ImproperError(
                f"The posterior is improper. The prior of {problem.label(position)} is flat, and "
                f"the likelihood levels off as it {'grows' if steps[0] > 0 else 'falls'}. Give it "
                "a proper prior, such as a wide Normal."
            )


def _affines(
    system: System, numbers: Sequence[Indices | None]
) -> Iterator[tuple[str, Affine, Any]]:
    for rows, own in zip(system.likelihoods, numbers, strict=True):
        for predictor in (*rows.predictors, *(x for x in rows.givens if not x.is_constant)):
            yield f"the predictor of {rows.name!r}", predictor, own
    for gaussian in system.gaussian:
        yield f"the mean or the data of {gaussian.name!r}", gaussian.residual, None


def _first_bad_entry(affine: Affine, is_bad: np.ndarray) -> tuple[int, int] | None:
    """Return the first row that is not finite or has a bad effect, and that effect, or else −1."""
    with np.errstate(all="ignore"):
        marks = ~np.isfinite(affine(np.full(len(is_bad), 1e-30)))
    if is_bad.any():
        marks |= abs(affine.to_sparse(len(is_bad))) @ (1.0 * is_bad) > 0
    if not marks.any():
        return None
    entries = affine.take(np.flatnonzero(marks)[:1]).to_sparse(len(is_bad))
    culprits = entries.indices[is_bad[entries.indices] | ~np.isfinite(entries.data)]
    return int(np.argmax(marks)), min(culprits, default=-1)
