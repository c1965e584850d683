"""Sum out a discrete vector, such as presence at each site or a class, from the rows it owns."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy.sparse import coo_array

from pymc_polyagamma.core.record import NO_OWNER
from pymc_polyagamma.graph import drawing, ownership
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.interval import REAL
from pymc_polyagamma.graph.ranges import range_of
from pymc_polyagamma.graph.steady import steadied, tails_in
from pymc_polyagamma.graph.traversal import has_named_dims, op_name, postorder, rebuild
from pymc_polyagamma.reading.affine.value_table import ValueTable
from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.reading.likelihoods.conditions import checked_by_row
from pymc_polyagamma.reading.likelihoods.structure import LONGEST_AXIS

_MOST_TERMS, _SHORT_VECTOR = 2048, 8
_MOST_LEVELS, _FEWEST_USES = 16, 8  # Of an answer, and of a shared term, on average.
_NEVER = np.float64(-1e30)  # For a term that is not finite: counted 0 times, it must give 0.

# Draws of a value variable, along the first axis, and the terms of their log densities.
Drawn = tuple[np.ndarray, np.ndarray]


class Marginal(NamedTuple):
    """The `terms` stand for a variable's prior and its users. `draw` is given its `parameters`."""

    terms: list[Variable]
    parameters: list[Variable]
    draw: Callable[..., Drawn]


def is_binary(factor: Factor) -> bool:
    is_plain = factor.value is not None and not has_named_dims(factor.value)
    return is_plain and type(factor.op) is pm.Bernoulli.rv_type and factor.transform is None


def sum_out(latent: Factor, users: Sequence[Factor], dependence: Dependence) -> Marginal | None:
    """Do so if no row of its `users` depends on two elements, and few rows share one."""
    shape, size = dependence.shape(latent.value), dependence.size(latent.value)
    support = dependence.ranges[latent.point]
    if not 1 <= support.high - support.low < _MOST_TERMS:
        return None
    densities = [checked_by_row(x.logp, latent.value, dependence) for x in (latent, *users)]
    if any(density is None for density in densities):
        return None
    owned = [ownership.owners([x], latent.value, dependence) for x in densities]
    if any(not x.size or (x == ownership.SEVERAL).any() for x in owned):
        return None
    states = np.arange(support.low, support.high + 1)
    tables = [rows_of_each(x, size) for x in owned]
    if not all(is_affordable(len(states), table.shape[1], table) for table in tables):
        return None
    shared = {x: x for x in postorder(densities) if latent.value not in dependence.parents(x)}
    constants = (pt.constant(np.full(shape, k, latent.point.type.dtype)) for k in states)
    given = [rebuild(densities, shared | {latent.value: state}) for state in constants]
    add_up = functools.partial(_total_of_shared_terms, dependence=dependence)
    totals = [sum(map(add_up, own, tables)) for own in given]
    # A state whose density is NaN or has overflowed is impossible, and must not spoil the others.
    totals = [pt.switch(x < np.inf, x, -np.inf) for x in totals]
    terms = [log_total(totals)]
    for density, owner in zip(given[0][1:], owned[1:], strict=True):
        terms.append(density.ravel()[pt.constant(np.flatnonzero(owner == NO_OWNER))])
    logs = steadied(pt.stack(totals), dependence)
    return Marginal(terms, [logs], functools.partial(_draw_states, states))


def is_affordable(states: int, terms: int, table: np.ndarray) -> bool:
    """Tell whether a formula may have so many terms a state. A short vector can jump instead."""
    most = _MOST_TERMS if len(table) > _SHORT_VECTOR else 2 * LONGEST_AXIS
    return states * terms <= most and table.shape[1] <= LONGEST_AXIS


def log_total(logs: Sequence[Variable]) -> Variable:
    """Add numbers that are given by their logs, in sums that are short enough for a formula."""
    if len(logs) > LONGEST_AXIS:
        return log_total([log_total(logs[k : k + 32]) for k in range(0, len(logs), 32)])
    return pt.logsumexp(pt.stack(logs), axis=0)


def _draw_states(states: np.ndarray, rng: np.random.Generator, logs: np.ndarray) -> Drawn:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    chosen = drawing.categorical(rng, weights.swapaxes(1, 2))
    own = np.take_along_axis(weights, chosen[:, None], axis=1)[:, 0]
    return states[chosen], np.log(own / weights.sum(axis=1))


def rows_of_each(owner: np.ndarray, size: int) -> np.ndarray:
    """List the rows that each element owns, padded with −1."""
    rows = np.flatnonzero(owner >= 0)
    counts = np.bincount(owner[rows], minlength=size)
    table = np.full((size, counts.max()), -1)
    table[np.arange(counts.max()) < counts[:, None]] = rows[np.argsort(owner[rows], kind="stable")]
    return table


def _total_of_shared_terms(density: Variable, table: np.ndarray, dependence: Dependence) -> Any:
    """Return `total_of_each`, as counts times a few distinct terms if the elements share those.

    So do the members of a latent class, whose answers all have the same chances.
    """
    if min(table.shape) < 2 or _needs_a_formula(density, dependence):
        return total_of_each(density, table)
    values, (element, place) = ValueTable(dependence), np.nonzero(table >= 0)
    finite = values.scaled(pt.switch(abs(density) < -_NEVER, density, _NEVER))
    terms = finite.map(lambda x: np.ravel(x)[table[element, place]])
    used, column = np.unique(terms.value, return_inverse=True)
    if len(used) > min(_MOST_LEVELS * table.shape[1], len(element) / _FEWEST_USES):
        return total_of_each(density, table)
    counts = coo_array((terms.scale, (element, column)), (len(table), len(used)), float)
    shared = pt.concatenate([x.ravel() for x in values.pieces(used)])
    dependence.ranges[shared] = REAL
    total = pt.dot(counts.toarray(), shared)
    return pt.switch(total > _NEVER / 2, total, -np.inf)


def _needs_a_formula(density: Variable, dependence: Dependence) -> bool:
    """A table of values would take 0·NaN to be 0, and hide the terms that must be made steady."""
    products = (x for x in postorder([density]) if op_name(x) in ("Mul", "TrueDiv"))
    is_delicate = steadied(density, dependence) is not density or tails_in(density, dependence)
    return bool(is_delicate) or not all(range_of(x, dependence).is_finite for x in products)


def total_of_each(density: Variable, table: np.ndarray) -> Any:
    if not table.size:
        return 0.0
    terms = density.ravel()[pt.constant(np.where(table < 0, table.max(), table))]
    return pt.switch(table >= 0, terms, 0.0).sum(axis=1)
