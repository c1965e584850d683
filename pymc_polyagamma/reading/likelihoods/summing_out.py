"""Sum out a vector of latent Bernoullis, such as presence at each site, from the rows it owns."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.ownership import owners
from pymc_polyagamma.graph.traversal import has_named_dims, rebuild
from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.reading.likelihoods.translation import LONGEST_AXIS


@dataclass(frozen=True, eq=False)
class Marginal:
    """`factor` stands for the latent's prior and the likelihoods that it was in."""

    latent: Factor
    replaced: tuple[Factor, ...]
    factor: Factor
    log_odds: Variable


def is_binary(factor: Factor) -> bool:
    is_plain = factor.value is not None and not has_named_dims(factor.value)
    return is_plain and type(factor.op) is pm.Bernoulli.rv_type and factor.transform is None


def sum_out(latent: Factor, users: Sequence[Factor], dependence: Dependence) -> Marginal | None:
    """Return the marginal, if each row of the `users` depends on one element, and few share one."""
    shape = dependence.shape(latent.value)
    size = int(np.prod(shape))
    densities = [factor.logp for factor in (latent, *users)]
    tables = [_rows_of_each(owners([x], latent.value, dependence), size) for x in densities]
    if any(table is None for table in tables):
        return None

    def given(state: int) -> Variable:
        fixed = pt.constant(np.full(shape, state, latent.point.type.dtype))
        sums = []
        for density, table in zip(rebuild(densities, {latent.value: fixed}), tables, strict=True):
            assert table is not None
            terms = density.ravel()[pt.constant(np.where(table < 0, table.max(), table))]
            sums.append(pt.switch(table >= 0, terms, 0.0).sum(axis=1))
        return functools.reduce(pt.add, sums)

    absent, present = given(0), given(1)
    factor = Factor(
        users[0].name, pt.logsumexp(pt.stack([absent, present]), axis=0), stands_for=users[0]
    )
    return Marginal(latent, (latent, *users), factor, (present - absent).reshape(shape))


def _rows_of_each(owner: np.ndarray, size: int) -> np.ndarray | None:
    """List the rows that each element owns, padded with −1."""
    if not len(owner) or (owner < 0).any():
        return None
    counts = np.bincount(owner, minlength=size)
    if counts.max() > LONGEST_AXIS:
        return None
    table = np.full((size, counts.max()), -1)
    table[np.arange(counts.max()) < counts[:, None]] = np.argsort(owner, kind="stable")
    return table
