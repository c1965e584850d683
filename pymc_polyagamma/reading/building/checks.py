"""Checks on the numbers of a finished system."""

from collections.abc import Iterator

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Vector
from pymc_polyagamma.core.record import (
    NO_COEFFICIENT,
    Affine,
    LogitRows,
    Problem,
    SoftmaxRows,
    System,
)
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading.affine.forms import entry_rows
from pymc_polyagamma.reading.building.separability import columns

_CHUNK_ROWS = 8192


def require_finite(problem: Problem, system: System, state: Vector) -> None:
    """Refuse NaN or infinity in the data, naming the first row that has it."""
    values = system.values_at(state)
    effects = system.effects
    is_bad = ~np.isfinite(effects.scale * values[effects.value])
    for rows in system.gaussian:
        if (is_nan := np.isnan(rows.weight * values[rows.weight_value])).any():
            raise NotConjugateError(
                f"The spread of {rows.name!r} is NaN at element {np.argmax(is_nan)}. Check the "
                "data that it is computed from, and the initial values."
            )
    for name, affine in _affines(system):
        if found := list(_bad_entries(affine, effects.effect[is_bad])):
            row, effect = min(found)
            coefficients = effects.coefficient[effects.effect == effect]
            coefficients = coefficients[coefficients != NO_COEFFICIENT] + system.coefficients.start
            term = f"the term of {problem.label(coefficients[0])}" if len(coefficients) else None
            raise NotConjugateError(
                f"Row {row} of {name} has a NaN or an infinity, in {term or 'its offset'}. "
                "Drop or fill in such rows, and check that the initial values are valid."
            )


def shared_between_classes(system: System) -> Indices:
    """Return the positions in the state of coefficients that reach several classes of a softmax."""
    effects, reached = system.effects, set()
    for rows in system.likelihoods:
        for number, logit in enumerate(rows.logits if isinstance(rows, SoftmaxRows) else ()):
            coefficients = effects.coefficient[np.isin(effects.effect, columns(logit))]
            reached |= {(j, number) for j in np.unique(coefficients) if j != NO_COEFFICIENT}
    classes = np.bincount([coefficient for coefficient, _ in reached], minlength=1)
    return np.flatnonzero(classes > 1) + system.coefficients.start


def _affines(system: System) -> Iterator[tuple[str, Affine]]:
    for rows in system.likelihoods:
        for logit in [rows.logit] if isinstance(rows, LogitRows) else rows.logits:
            yield f"the predictor of {rows.name!r}", logit
    for gaussian in system.gaussian:
        yield f"the mean or the data of {gaussian.name!r}", gaussian.residual


def _bad_entries(affine: Affine, bad_effects: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the first row and effect of each part that is not finite. The offset comes last."""
    for effects, matrix in affine.dense:
        for start in range(0, len(matrix), _CHUNK_ROWS):
            chunk = matrix[start : start + _CHUNK_ROWS]
            is_bad = ~np.isfinite(chunk)
            if len(bad_effects):
                is_bad |= np.isin(effects, bad_effects) & (chunk != 0)
            if is_bad.any():
                row, column = np.argwhere(is_bad)[0]
                yield start + row, effects[column]
                break
    if (sparse := affine.sparse) is not None:
        is_bad = ~np.isfinite(sparse.data) | np.isin(sparse.indices, bad_effects)
        if is_bad.any():
            yield entry_rows(sparse)[is_bad][0], sparse.indices[is_bad][0]
    if not np.isfinite(affine.offset).all():
        yield int(np.argmin(np.isfinite(affine.offset))), np.iinfo(np.int64).max
