"""The log density that a `System` stands for, in plain NumPy: a reference, not a fast path."""

import numpy as np
from scipy.special import log_softmax

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.record import GaussianRows, LogitRows, SoftmaxRows, System

Rows = LogitRows | SoftmaxRows | GaussianRows


def log_density(system: System, state: Vector) -> float:
    """Return the log posterior, up to terms free of the system's coefficients and scales.

    It is minus infinity where θ is invalid.
    """
    values = system.values_at(state)
    if not np.isfinite(values).all():
        return -np.inf
    effects = system.effects(state[system.coefficients], values)
    all_rows: tuple[Rows, ...] = (*system.likelihoods, *system.gaussian)
    total = sum(row_log_density(rows, effects, values).sum() for rows in all_rows)
    return float(total + log_terms(system, values).sum())


def log_terms(system: System, values: Vector) -> Vector:
    """Return the values that are terms of the log density."""
    return values[len(values) - (system.values.log_terms if system.values else 0) :]


def logits(rows: LogitRows | SoftmaxRows, effects: Vector, values: Vector) -> np.ndarray:
    """Return ψ for each row, or for a softmax the log probabilities, with a row for each class."""
    if isinstance(rows, SoftmaxRows):
        return log_softmax([logit(effects) for logit in rows.logits], axis=0)
    return rows.logit(effects) + (0 if rows.shift is None else rows.shift(values))


def row_log_density(rows: Rows, effects: Vector, values: Vector) -> np.ndarray:
    """Return the log density of each row."""
    if isinstance(rows, GaussianRows):
        return -0.5 * rows.weight * values[rows.weight_value] * rows.residual(effects) ** 2
    psi = logits(rows, effects, values)
    if isinstance(rows, SoftmaxRows):
        return (psi * [count(values) for count in rows.counts]).sum(axis=0)
    return rows.successes(values) * psi - rows.trials(values) * np.logaddexp(0, psi)
