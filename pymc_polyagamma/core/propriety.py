"""Search for a direction in which the posterior density never decreases.

The posterior of a system's coefficients is improper exactly if there is a direction in which the
Gaussian rows are constant and no likelihood row falls: a rank-deficient design, or complete or
quasi-complete separation (Albert and Anderson, 1984, Biometrika 71, 1-10).

Heavy tails add a case. If one coefficient separates the outcomes completely, the likelihood's
integral over k flat directions grows as that coefficient's kth power. A Student's t with k or fewer
degrees of freedom has no such moment.
"""

import dataclasses

import numpy as np
import scipy  # It loads `optimize`, which is slow and seldom needed, on first use.
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pymc_polyagamma.core.arrays import Indices, Matrix, Vector
from pymc_polyagamma.core.record import LAPLACE, Affine, Problem, System
from pymc_polyagamma.errors import ImproperError

# Eigenvalues are those of the quadratic form scaled to a unit diagonal.
_ZERO_EIGENVALUE = 1e-14
_SHIFT = 1e-12
_ITERATIONS = 4
_MAX_DENSE_COLUMNS = 200
_MAX_BASIS_NUMBERS = 20_000_000
_FIRST_ROWS = 500
_NULL_MARGIN = 1e-6
_ROUNDING = 1e-9
_NAMES_SHOWN = 6


def null_space(rows: csr_array, weights: Vector) -> csr_array:
    """Return columns that span the null space of ``rowsᵀ diag(weights) rows``."""
    rows, weights = csr_array(rows[weights != 0]), weights[weights != 0]
    rows.eliminate_zeros()
    width = rows.shape[1]
    identity = sparse.eye_array(width, format="csc")
    empty = np.bincount(rows.indices, minlength=width) == 0
    positive = (weights > 0).all()
    doubtful = _unproven_columns(rows) if positive else np.arange(width)
    doubtful = doubtful[~empty[doubtful]]
    if not doubtful.size:
        return csr_array(identity[:, empty])

    rows = rows[:, doubtful]
    used = np.diff(rows.indptr) > 0
    rows, weights = rows[used], weights[used]
    # Positive weights do not change the answer, and very unequal ones would blur it. A long row
    # gets small entries, so that it is not chosen as a pivot and causes no fill.
    lengths = 1 / abs(rows).sum(axis=1) if positive else np.sqrt(abs(weights))
    rows = sparse.diags_array(lengths) @ rows
    scales = rows.power(2).sum(axis=0) ** -0.5
    basis = _null_vectors(csr_array(rows @ sparse.diags_array(scales)), np.sign(weights))
    basis[abs(basis) < 1e-9] = 0
    found = identity[:, doubtful] @ csr_array(scales[:, None] * basis)
    return csr_array(sparse.hstack([identity[:, empty], found]))


def _unproven_columns(rows: csr_array) -> np.ndarray:
    """Return those of each connected part that is not plainly triangular, and so of full rank."""
    rows = rows.copy()
    rows.eliminate_zeros()
    rows.sort_indices()
    width, lengths = rows.shape[1], np.diff(rows.indptr)
    first = rows.indices[rows.indptr[:-1][lengths > 0]]
    last = rows.indices[rows.indptr[1:][lengths > 0] - 1]
    links = (np.ones(rows.nnz), (np.repeat(first, lengths[lengths > 0]), rows.indices))
    count, part = connected_components(csr_array(links, shape=(width, width)), directed=False)
    unproven = np.ones(count, bool)
    for ends in (first, last):
        missed = np.bincount(ends, minlength=width) == 0
        unproven &= np.bincount(part, missed, count) > 0
    return np.flatnonzero(unproven[part])


def _null_vectors(rows: csr_array, signs: Vector) -> Matrix:
    """Use inverse iteration on a block of vectors, which grows until some of it is not null."""
    height, width = rows.shape
    if width <= _MAX_DENSE_COLUMNS:
        return _null_part(rows, signs, np.eye(width))
    # The augmented form stays sparse even if one row, such as a sum-to-zero constraint, is full.
    blocks = [[_SHIFT * sparse.eye_array(width), rows.T], [rows, sparse.diags_array(-signs)]]
    factor = splu(sparse.block_array(blocks, format="csc"))
    size = 4
    while True:
        block = np.sin(np.outer(np.arange(1, width + 1) ** 2, np.arange(1, size + 1)))
        for _ in range(_ITERATIONS):
            solved = factor.solve(np.vstack([block, np.zeros((height, size))]))
            block = np.linalg.qr(solved[:width])[0]
        null = _null_part(rows, signs, block)
        if null.shape[1] < size or size == width or size * (height + width) > _MAX_BASIS_NUMBERS:
            return null
        size = min(4 * size, width)


def _null_part(rows: csr_array, signs: Vector, block: Matrix) -> Matrix:
    """Return the null vectors that lie in the span of an orthonormal block."""
    image = rows @ block
    if (signs > 0).all():  # Singular values keep the digits that squaring would lose.
        square = np.linalg.qr(np.vstack([image, np.zeros((block.shape[1],) * 2)]), mode="r")
        _, singular, vectors = np.linalg.svd(square)
        return block @ vectors[singular**2 < _ZERO_EIGENVALUE].T
    eigenvalues, vectors = np.linalg.eigh(image.T @ (signs[:, None] * image))
    return block @ vectors[:, abs(eigenvalues) < _ZERO_EIGENVALUE]


def check_propriety(problem: Problem, state: Vector) -> None:
    """Raise `ImproperError` if the posterior of some system's coefficients is improper."""
    for system in problem.systems:
        values = _typical_values(problem, system, state)
        if not system.size or not np.isfinite(values).all():
            continue  # The start is invalid, which the sampler reports.
        effects = system.effects.matrix(values, system.size)
        flat = _flat_directions(system, effects, values)
        if not flat.shape[1]:
            continue
        found = _unbounded_direction(_Margins(system, values, effects @ flat))
        if found is not None:
            direction, separates = found
            raise ImproperError(_refusal(problem, system, flat @ direction, separates))
        for separating in _separating_coefficients(system, values, effects, flat):
            name = problem.label(system.coefficients.start + separating)
            raise ImproperError(
                f"The posterior is improper. {name} separates the outcomes completely, and its "
                f"prior's tails are too heavy for the flat prior of "
                f"{_names(problem, system, abs(flat).sum(axis=1))}. Give those a proper prior, "
                "such as a wide Normal."
            )


def _typical_values(problem: Problem, system: System, state: Vector) -> Vector:
    """Evaluate the values beside the start, where a factor such as a loading may happen to be 0."""
    if system.values is None:
        return np.ones(1)
    moved = state + 0.01 * (2 + np.sin(np.arange(len(state))))
    for variable in problem.variables:
        if not np.issubdtype(variable.dtype, np.floating):
            moved[variable.span] = state[variable.span]
    with np.errstate(all="ignore"):
        return system.values_at(moved)


def _flat_directions(system: System, effects: csr_array, values: Vector) -> csr_array:
    """Return columns that span the directions in which the Gaussian rows are constant."""
    rows, weights = csr_array((0, system.size)), np.zeros(0)
    # Priors have no more rows than there are coefficients. They usually settle the question, and
    # then a long Normal likelihood is never copied.
    for long in (False, True):
        group = [g for g in system.gaussian if (len(g.residual) > system.size) == long]
        parts = [g.residual.to_sparse(effects.shape[0]) @ effects for g in group]
        rows = sparse.vstack([rows, *parts], format="csr")
        weights = np.concatenate([weights, *(g.weight * values[g.weight_value] for g in group)])
        if (weights >= 0).all() and not _unproven_columns(rows[weights > 0]).size:
            return csr_array((system.size, 0))
    return null_space(rows, weights)


class _Margins:
    """Linear functions of a direction. One is negative if some row's likelihood falls along it.

    Each is an observed outcome's logit less that of a rival outcome, found at indices `winner`
    and `loser` of all the logits laid end to end. A failure's logit, which is 0, comes first.
    """

    def __init__(self, system: System, values: Vector, basis: csr_array) -> None:
        self.basis = basis
        self.logits = [Affine(np.zeros(1))]
        pairs, effects = [np.zeros((2, 0), int)], system.effects(np.zeros(system.size), values)
        for rows in system.likelihoods:
            # The last is what the index `ALONE` finds.
            places = [*map(self._place, rows.predictors), np.zeros(len(rows), int)]
            for own, rival, falls in rows.family.falls(*rows.inputs_at(effects)):
                pairs.append(np.stack([places[own][falls], places[rival][falls]]))
        self.winner, self.loser = np.concatenate(pairs, axis=1)

    def _place(self, logit: Affine) -> Indices:
        first = sum(map(len, self.logits))
        self.logits.append(dataclasses.replace(logit, offset=np.zeros(len(logit))))
        return first + np.arange(len(logit))

    def __call__(self, direction: Vector) -> Vector:
        effects = self.basis @ direction
        logits = np.concatenate([logit(effects) for logit in self.logits])
        return logits[self.winner] - logits[self.loser]

    def matrix(self, chosen: Indices) -> tuple[csr_array, Vector]:
        """Return some margins as a matrix, and the size of the terms that make up each column."""
        needed, place = np.unique([self.winner[chosen], self.loser[chosen]], return_inverse=True)
        parts, first = [], 0
        for logit in self.logits:
            own = needed[(needed >= first) & (needed < first + len(logit))] - first
            parts.append(logit.take(own).to_sparse(self.basis.shape[0]))
            first += len(logit)
        logits = sparse.vstack(parts, format="csr")
        winner, loser = place.reshape(2, -1)
        sizes = (abs(logits) @ abs(self.basis)).max(axis=0).toarray().ravel()
        return (logits[winner] - logits[loser]) @ self.basis, np.where(sizes > 0, sizes, 1.0)


def _unbounded_direction(margins: _Margins) -> tuple[Vector, bool] | None:
    """Find a direction with no negative margin, and say whether any of its margins is positive.

    A few rows usually show that there is none. This is constraint generation: a direction that
    they allow is tried on all rows, and the worst violations join them, until there are none.
    """
    count, width = len(margins.winner), margins.basis.shape[1]
    if not count:
        return np.ones(width), False
    chosen = _spread_over(count, _FIRST_ROWS + 10 * width)
    while True:
        matrix, sizes = margins.matrix(chosen)
        matrix = csr_array(matrix @ sparse.diags_array(1 / sizes))
        null = _null_direction(matrix)
        direction = _separating_direction(matrix) if null is None else null
        if direction is None:
            return None
        direction = direction / abs(direction).max()
        found = margins(direction / sizes)
        violation = -found - _ROUNDING * found.max() if null is None else abs(found) - _NULL_MARGIN
        if violation.max() <= 0:
            return np.where(abs(direction) > _NULL_MARGIN, direction / sizes, 0), null is None
        violation[chosen] = 0
        worst = np.argsort(violation)[-len(chosen) :]
        if violation[worst[-1]] <= 0:
            return None  # It held only within the solver's tolerance.
        chosen = np.union1d(chosen, worst[violation[worst] > 0])


def _spread_over(count: int, most: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def _separating_coefficients(
    system: System, values: Vector, effects: csr_array, flat: csr_array
) -> Indices:
    """Return the heavy-tailed coefficients that separate completely, beside the flat directions."""
    width = flat.shape[1]
    heavy = _heavy_coefficients(system, effects, width)
    if not len(heavy):
        return heavy
    own = sparse.eye_array(system.size, format="csc")[:, heavy]
    margins = _Margins(system, values, effects @ sparse.hstack([flat, own], format="csr"))
    count, suspects = len(margins.winner), list(range(len(heavy)))
    for most in (_FIRST_ROWS, count):  # A few rows rule out nearly all candidates.
        if suspects:
            matrix, sizes = margins.matrix(_spread_over(count, most))
            scaled = sparse.csc_array(matrix @ sparse.diags_array(1 / sizes))
            suspects = [j for j in suspects if _separates(scaled[:, [*range(width), width + j]])]
    return heavy[suspects]


def _heavy_coefficients(system: System, effects: csr_array, most_freedom: int) -> Indices:
    """Return those whose only Gaussian row is their own, and is a Student's t this heavy."""
    if not system.heavy_rows:
        return np.zeros(0, np.int64)
    parts = [rows.residual.to_sparse(effects.shape[0]) @ effects for rows in system.gaussian]
    entries = sparse.vstack(parts, format="coo")
    tails = [x.weight + np.inf if x.freedom is None else x.freedom for x in system.gaussian]
    freedom = np.concatenate(tails)[entries.row]
    is_own = np.bincount(entries.row)[entries.row] * np.bincount(entries.col)[entries.col] == 1
    return entries.col[is_own & (freedom != LAPLACE) & (freedom <= most_freedom)]


def _separates(matrix: sparse.csc_array) -> bool:
    """Say whether some direction makes every margin positive, but for those that none changes."""
    rows = csr_array(matrix)[abs(matrix).sum(axis=1) > _ROUNDING**1.5]
    result = scipy.optimize.linprog(
        np.zeros(rows.shape[1]), -rows, -np.ones(rows.shape[0]), bounds=(None, None)
    )
    return bool(result.success and (rows @ result.x > 0).all())


def _null_direction(matrix: csr_array) -> Vector | None:
    matrix.data[abs(matrix.data) < _ROUNDING**1.5] = 0  # All that is left of terms that cancel.
    null = null_space(matrix, np.ones(matrix.shape[0]))
    return null @ (2 + np.sin(np.arange(null.shape[1]))) if null.shape[1] else None


def _separating_direction(matrix: csr_array) -> Vector | None:
    result = scipy.optimize.linprog(
        -matrix.sum(axis=0), -matrix, np.zeros(matrix.shape[0]), bounds=(-1, 1), method="highs-ipm"
    )
    return result.x if result.success and (matrix @ result.x).max() > _NULL_MARGIN else None


def _names(problem: Problem, system: System, direction: Vector) -> str:
    return problem.labels(system.coefficients.start + np.flatnonzero(direction), _NAMES_SHOWN)


def _refusal(problem: Problem, system: System, direction: Vector, separates: bool) -> str:
    names = _names(problem, system, direction)
    if separates:
        cause = "the outcomes are separated in that direction, so the likelihood never falls"
        remedy = ""
    else:
        cause = "the design is rank deficient in that direction, so the likelihood is constant"
        remedy = ", or drop the redundant columns"
    return (
        f"The posterior is improper. The prior is flat along a direction in {names}, and {cause}. "
        f"Give these coefficients a proper prior, such as a wide Normal{remedy}."
    )
