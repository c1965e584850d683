"""Prove that the elements of a vector of scales, such as a horseshoe's, can all move at once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.core.arrays import Indices
from pymc_polyagamma.core.record import (
    NO_COEFFICIENT,
    NO_OWNER,
    Affine,
    LogitRows,
    System,
)
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.movement import data_inputs, element_numbers, move
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, scalar_op_of

SEVERAL = -2
_PROBES = (-3.0, 3.0)


def owners(tensors: Sequence[Variable], vector: Variable, dependence: Dependence) -> Indices:
    """Return which element of `vector` each element of the tensors depends on, end to end."""
    found = {vector: element_numbers(dependence.shape(vector))}

    def operands(variable: Variable) -> Sequence[Variable]:
        if vector not in dependence.parents(variable):
            return []
        if isinstance(op_of(variable), CheckAndRaise):  # `stays_valid` sees to the conditions.
            return inputs_of(variable)[:1]
        is_elementwise = scalar_op_of(variable) is not None
        return data_inputs(variable, dependence) or (inputs_of(variable) if is_elementwise else [])

    for variable in postorder(tensors, operands, known=found):
        parts = [found[x] for x in operands(variable)]
        if not parts:
            owner = SEVERAL if vector in dependence.parents(variable) else NO_OWNER
            found[variable] = np.broadcast_to(owner, dependence.shape(variable))
        elif data_inputs(variable, dependence):
            found[variable] = move(variable, parts, dependence)
        else:
            stack = np.stack(np.broadcast_arrays(*parts))
            largest = stack.max(axis=0)
            agree = ((stack == largest) | (stack == NO_OWNER)) & (stack != SEVERAL)
            found[variable] = np.where(agree.all(axis=0), largest, SEVERAL)
    return np.concatenate([np.zeros(0, np.int64), *(np.ravel(found[x]) for x in tensors)])


def stays_valid(tensors: Sequence[Variable], vector: Variable, dependence: Dependence) -> bool:
    """Tell whether `vector` can range freely: one invalid element would hold back the rest."""
    start = dependence.point[vector]
    for step in _PROBES:
        results = evaluate(tensors, dependence.point | {vector: start + step * (1 + abs(start))})
        if not all(np.isfinite(result).all() for result in results):
            return False
    return True


def is_separable(system: System, owner: Indices) -> bool:
    """Check the conditions that `LocalScales` states, given the owner of each value."""
    if (owner == SEVERAL).any():
        return False
    if any((owner[columns(x)] != NO_OWNER).any() for x in _functions_of_values(system)):
        return False
    return can_hold_effects(system, owner) or _has_separate_rows(system, owner)


def _has_separate_rows(system: System, owner: Indices) -> bool:
    effect_owner = _common(system.effects.effect, owner[system.effects.value], system.effects.size)
    return all(
        isinstance(rows, LogitRows) and _has_one_owner_a_row(rows.logit, effect_owner, NO_OWNER)
        for rows in system.likelihoods
    ) and _has_separate_gaussian_rows(system, effect_owner, owner)


def can_hold_effects(system: System, owner: Indices) -> bool:
    """Tell whether each element can move, and leave the likelihood as it is."""
    effects = system.effects
    in_likelihood = np.zeros(effects.size, bool)
    for logit in predictors(system):
        in_likelihood[columns(logit)] = True
    seen = in_likelihood[effects.effect]
    owned = seen & (owner[effects.value] != NO_OWNER)
    coefficients = effects.coefficient[owned]
    uses = np.bincount(effects.coefficient[seen] + 1, minlength=system.size + 1)[1:]
    is_alone = np.bincount(effects.effect)[effects.effect[owned]] == 1
    if (coefficients == NO_COEFFICIENT).any() or not (is_alone & (uses[coefficients] == 1)).all():
        return False
    coefficient_owner = np.full(system.size + 1, NO_OWNER)  # The last is NO_COEFFICIENT's.
    coefficient_owner[coefficients] = owner[effects.value[owned]]
    entry_owners = np.concatenate([owner[effects.value], coefficient_owner[effects.coefficient]])
    effect_owner = _common(np.tile(effects.effect, 2), entry_owners, effects.size)
    return _has_separate_gaussian_rows(system, effect_owner, owner)


def predictors(system: System) -> Iterator[Affine]:
    for rows in system.likelihoods:
        yield from [rows.logit] if isinstance(rows, LogitRows) else rows.logits


def columns(affine: Affine) -> Indices:
    """Return the columns that `affine` uses, with repeats."""
    sparse = [] if affine.sparse is None else [affine.sparse.indices]
    return np.concatenate([np.zeros(0, np.int64), *sparse, *(x for x, _ in affine.dense)])


def _functions_of_values(system: System) -> Iterator[Affine]:
    for rows in system.likelihoods:
        if isinstance(rows, LogitRows):
            yield from (x for x in (rows.successes, rows.trials, rows.shift) if x is not None)
        else:
            yield from rows.counts


def _has_separate_gaussian_rows(system: System, effect_owner: Indices, owner: Indices) -> bool:
    return all(
        _has_one_owner_a_row(rows.residual, effect_owner, owner[rows.weight_value])
        for rows in system.gaussian
    )


def _has_one_owner_a_row(rows: Affine, effect_owner: Indices, row_owner: Indices | int) -> bool:
    owned = tuple((x, matrix) for x, matrix in rows.dense if (effect_owner[x] != NO_OWNER).any())
    entries = replace(rows, dense=owned).to_sparse(len(effect_owner)).tocoo()
    row = np.concatenate([entries.row, np.arange(len(rows))])
    found = np.concatenate([effect_owner[entries.col], np.broadcast_to(row_owner, len(rows))])
    return not (_common(row, found, len(rows)) == SEVERAL).any()


def _common(group: np.ndarray, owner: np.ndarray, size: int) -> Indices:
    """Return the one owner among the members of each group, or `NO_OWNER`, or `SEVERAL`."""
    group, owner = group[owner != NO_OWNER], owner[owner != NO_OWNER]
    common = np.full(size, NO_OWNER)
    common[group] = owner
    common[group[common[group] != owner]] = SEVERAL
    return common
