"""A `System`'s log density in plain NumPy, and the search for a state where it is finite."""

from operator import itemgetter

import numpy as np

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.record import LAPLACE, GaussianRows, LikelihoodRows, Problem, System
from pymc_polyagamma.errors import NotConjugateError

AnyRows = LikelihoodRows | GaussianRows
_TRIES_FROM_ONE_START = 100
_FEWEST_TRIES, _MOST_TRIES, _MOST_ROWS_READ = 30, 1500, 2e7
_LOG10_STEPS = (-2.5, 1.5)  # Nothing is known of the scale on which the constraints lie.


def log_density(system: System, state: Vector) -> float:
    """Return the log posterior, up to terms free of the system's coefficients and scales.

    It is minus infinity where θ is invalid.
    """
    values = system.values_at(state)
    if not np.isfinite(values).all():
        return -np.inf
    total = sum(x.sum() for x in _by_row(system, state, values))
    return float(total + log_terms(system, values).sum())


def _by_row(system: System, state: Vector, values: Vector) -> list[np.ndarray]:
    effects = system.effects(state[system.coefficients], values)
    every: list[AnyRows] = [*system.likelihoods, *system.gaussian]
    return [row_log_density(rows, effects, values) for rows in every]


def log_terms(system: System, values: Vector) -> Vector:
    """Return the values that are terms of the log density."""
    return values[len(values) - (system.values.log_terms if system.values else 0) :]


def row_log_density(rows: AnyRows, effects: Vector, values: Vector) -> np.ndarray:
    """Return the log density of each row."""
    if not isinstance(rows, GaussianRows):
        return rows.family.log_density(*rows.inputs_at(effects))
    squares = rows.weight * values[rows.weight_value] * rows.residual(effects) ** 2
    if rows.freedom is None:
        return -0.5 * squares
    is_laplace = rows.freedom == LAPLACE
    student = (rows.freedom + 1) / 2 * np.log1p(squares / (rows.freedom + is_laplace))
    return -np.where(is_laplace, np.sqrt(squares), student)


def _non_finite_terms(problem: Problem, state: Vector) -> float:
    """Count the terms of the log density that are not finite. An invalid θ counts as all."""
    count = 0
    with np.errstate(all="ignore"):
        for system in problem.systems:
            values = system.values_at(state)
            if not np.isfinite(values).all():
                return np.inf
            count += sum(int(np.sum(~np.isfinite(x))) for x in _by_row(system, state, values))
    return count


def feasible_state(
    problem: Problem, state: Vector, rng: np.random.Generator, movable: np.ndarray | None = None
) -> tuple[Vector, bool]:
    """Return the best state that was found by changing `movable` elements, and if it is feasible.

    The search takes random steps, and keeps each one that leaves fewer terms non-finite.
    Then it shrinks back towards `state`, since a long step ends deep in the priors' tails.
    """
    start = present = best = (_non_finite_terms(problem, state), state)
    free = problem.updated_indices()
    free = free if movable is None else free[movable[free]]
    is_binary = np.isin(free, problem.indicator_indices())
    rows = sum(len(each) for system in problem.systems for each in system.likelihoods)
    tries = int(np.clip(_MOST_ROWS_READ / (1 + rows), _FEWEST_TRIES, _MOST_TRIES))
    for attempt in range(tries if len(free) else 0):
        if not best[0]:
            break
        present = present if attempt % _TRIES_FROM_ONE_START else start
        trial = present[1].copy()
        trial[free] = _step(trial[free], is_binary, rng)
        present = min(present, (_non_finite_terms(problem, trial), trial), key=itemgetter(0))
        best = min(best, present, key=itemgetter(0))
    found = best[1]
    for _ in range(3 * _FEWEST_TRIES if start[0] and not best[0] else 0):
        trial, back = found.copy(), free[(rng.random(len(free)) < 0.5) & ~is_binary]
        trial[back] = state[back] + rng.choice([0.0, 0.5]) * (found - state)[back]
        found = found if _non_finite_terms(problem, trial) else trial
    return found, not best[0]


def no_start(problem: Problem) -> NotConjugateError:
    return NotConjugateError(
        f"The model's density is not finite at the initial values of {problem.names()}, nor at any "
        "point that was tried around them. Give each an `initval` that the priors, any Potential "
        "and the data allow."
    )


def _step(point: Vector, is_binary: np.ndarray, rng: np.random.Generator) -> Vector:
    """Change one element or a random subset, by independent shifts or by a common one."""
    is_moved = rng.random(len(point)) < rng.choice([0.0, 0.5, 1.0])
    is_moved[rng.integers(len(point))] = True
    shift = 10 ** rng.uniform(*_LOG10_STEPS) * rng.standard_normal(rng.choice([1, len(point)]))
    return np.where(is_moved, np.where(is_binary, 1 - point, point + shift), point)
