"""Sum out unknown numbers of trials, as in an N-mixture, over the whole of their support.

The product of C(N, y) over a site's counts is a polynomial in N: Σ a(m)·C(N, m), for m from the
largest count to the total. Under a Poisson or negative binomial prior, each of those terms has a
closed sum over N, which is a derivative of the prior's generating function. Given m, N − m is of
the prior's own kind.
"""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaln

from pymc_polyagamma.graph import drawing, steady
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.interval import SMALLEST
from pymc_polyagamma.graph.ranges import range_of
from pymc_polyagamma.reading.factors import Factor, parameters
from pymc_polyagamma.reading.likelihoods import conjugate, summing_out

_NEVER = -1e100  # The log of a coefficient that is zero, kept finite.


def sum_trials(prior: Factor, user: Factor, dependence: Dependence) -> summing_out.Marginal | None:
    """Return what stands for both factors, if each row's trials are one element of the vector."""
    is_poisson = type(prior.op) is pm.Poisson.rv_type
    is_count = is_poisson or type(prior.op) is pm.NegativeBinomial.rv_type
    if not is_count or type(user.op) is not pm.Binomial.rv_type:
        return None
    (trials, p), own = parameters(user.distribution), parameters(prior.distribution)
    owners, y = conjugate.elements_in(trials, prior, dependence), dependence.number(user.point)
    chance, *ranges = (range_of(x, dependence) for x in (p, *own))
    is_inside = chance.is_finite and chance.low >= 0 and chance.high < 1
    is_inside &= all(x.is_finite and x.low > 0 for x in ranges) and (
        is_poisson or ranges[1].high < 1
    )
    if owners is None or not is_inside or prior.value in dependence.parents(p, user.point):
        return None
    if dependence.shape(user.logp) != y.shape or not y.size or y.min() < 0:
        return None
    shape, size = dependence.shape(prior.value), dependence.size(prior.value)
    table = summing_out.rows_of_each(np.broadcast_to(owners, y.shape).ravel(), size)
    counts = np.sort(np.where(table < 0, 0, y.ravel()[table]))
    if not summing_out.is_affordable(int(counts[:, :-1].sum(axis=1).max()) + 1, 1, table):
        return None
    m, logs = _polynomial(counts)
    p, own = pt.broadcast_to(p, y.shape), [pt.broadcast_to(x, shape).ravel() for x in own]
    log_missed = summing_out.total_of_each(pt.log1p(-p), table)
    odds = summing_out.total_of_each(pt.switch(y > 0, y * (pt.log(p) - pt.log1p(-p)), 0.0), table)
    if is_poisson:
        rate = pt.exp(log_ratio := pt.log(own[0]) + log_missed)
        rest, laws = rate - own[0], [rate]
    else:
        rate = pt.exp(log_rate := pt.log1p(-own[1]) + log_missed)
        log_ratio, rest = log_rate - pt.log1p(-rate), own[0] * (pt.log(own[1]) - pt.log1p(-rate))
        laws = [rate, own[0]]
        logs = logs + steady.log_rising(own[0][:, None], pt.constant(m), own[0][:, None] + m)
    terms = logs - gammaln(m + 1) + m * log_ratio[:, None]
    total = summing_out.log_total([terms[:, k] for k in range(m.shape[1])])
    draw = functools.partial(_draw, m)
    return summing_out.Marginal(
        [total + rest + odds], [pt.exp(terms - total[:, None]), *laws], draw
    )


def _polynomial(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return m and log a(m) for each site, up to a constant, given its counts in rising order.

    Each factor N − t is multiplied in by (N − t)·C(N, m) = (m + 1)·C(N, m + 1) + (m − t)·C(N, m).
    """
    m = counts[:, -1:] + np.arange(counts[:, :-1].sum(axis=1).max() + 1.0)
    logs = np.where(m == m[:, :1], 0.0, _NEVER)
    for column in counts[:, :-1].T:
        for t in range(column.max()):
            own = column > t
            lower = np.pad(logs[own, :-1], ((0, 0), (1, 0)), constant_values=_NEVER)
            logs[own] = np.logaddexp(lower + np.log(m[own]), logs[own] + np.log(m[own] - t))
    return m, logs


def _draw(
    m: np.ndarray, rng: np.random.Generator, weights: np.ndarray, *laws: np.ndarray
) -> summing_out.Drawn:
    rate, *dispersion = (x[..., None] for x in laws)
    least = m[:, :1] + drawing.categorical(rng, weights)[..., None]
    mean = rng.gamma(dispersion[0] + least, rate / (1 - rate)) if dispersion else rate
    trials = least + rng.poisson(mean)
    unseen = np.maximum(trials - m, 0).astype(int)
    logs = unseen * np.log(rate + SMALLEST) - gammaln(np.arange(unseen.max() + 1) + 1)[unseen]
    for a in dispersion:
        logs += gammaln(a + m + unseen) - gammaln(a + m) + (a + m) * np.log1p(-rate) + rate
    return trials, np.log((weights * np.exp(logs - rate) * (trials >= m)).sum(axis=-1))
