"""Integrate out a vector in closed form: one with a conjugate prior, or unknown numbers of trials.

The first are Gamma rates under Poisson rows, and Beta or Dirichlet chances under counts of classes
(Gelman et al., 2013, chapters 2 and 3). Their hyperparameters then meet no funnel. The draws are
made as logarithms, since a Gamma variable of a small shape underflows.

In an N-mixture, the product of C(N, y) over a site's counts is a polynomial, Σ a(m)·C(N, m), for m
from the largest count to the total. Under a Poisson or negative binomial prior, each term has a
closed sum over all N, which is a derivative of the prior's generating function. Given m, N − m is
of the prior's own kind.
"""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import transforms
from pytensor.graph.basic import Variable
from pytensor.sparse import structured_dot
from scipy.sparse import csr_matrix
from scipy.special import gammaln

from pymc_polyagamma.graph import drawing, movement, ranges, steady, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.interval import SMALLEST
from pymc_polyagamma.graph.ranges import range_of
from pymc_polyagamma.graph.steady import log_rising
from pymc_polyagamma.reading.factors import Factor, parameters
from pymc_polyagamma.reading.likelihoods import summing_out
from pymc_polyagamma.reading.likelihoods.summing_out import Drawn, Marginal

# A prior, its usual transform, and a likelihood.
_CONJUGATES = {
    (pm.Gamma.rv_type, transforms.LogTransform, pm.Poisson.rv_type),
    (pm.Beta.rv_type, transforms.LogOddsTransform, pm.Bernoulli.rv_type),
    (pm.Beta.rv_type, transforms.LogOddsTransform, pm.Binomial.rv_type),
    (pm.Dirichlet.rv_type, transforms.SimplexTransform, pm.Multinomial.rv_type),
}
_FEWEST_ELEMENTS = 13  # `laplace` fits up to 12 numbers, and gradients move so few well.
_MOST_IN_EXPOSURES = 30  # These become parameters, which a block of coefficients would outrun.
_NEVER = -1e100  # The log of a coefficient that is zero, kept finite.


def integrate_out(prior: Factor, user: Factor, dependence: Dependence) -> Marginal | None:
    """Return what stands for both factors, if the vector reaches each row by one element alone."""
    if (type(prior.op), type(prior.transform), type(user.op)) not in _CONJUGATES:
        return None
    if dependence.size(prior.value) < _FEWEST_ELEMENTS:
        return None
    (*trials, mean), shape = parameters(user.distribution), dependence.shape(prior.point)
    owners, y = elements_in(mean, prior, dependence), dependence.number(user.point)
    # Bad data are left for the usual reading to name.
    is_sound = np.isfinite(dependence.number(user.logp)).all() and y.size
    if owners is None or not is_sound or dependence.parents(user.point, *trials):
        return None
    reached = dependence.shape(user.logp) + y.shape[-1:] * prior.op.ndim_supp
    if np.broadcast_shapes(y.shape, owners.shape, reached) != y.shape:
        return None
    owners = np.broadcast_to(owners, y.shape)
    places = owners.ravel(), np.arange(y.size)
    totals = csr_matrix((np.ones(y.size), places), (np.prod(shape), y.size))
    own = [pt.broadcast_to(x.astype("float64"), shape) for x in parameters(prior.distribution)]
    seen = (totals @ y.ravel()).reshape(shape)
    if type(prior.op) is pm.Gamma.rv_type:
        [exposures] = traversal.rebuild([mean], {prior.point: pt.ones(shape, prior.point.dtype)})
        is_small = sum(map(dependence.size, dependence.parents(exposures))) <= _MOST_IN_EXPOSURES
        if not is_small or ranges.range_of(exposures, dependence).low < 0:
            return None
        return _of_rates(own, pt.broadcast_to(exposures, y.shape).ravel(), y.ravel(), totals, seen)
    if type(prior.op) is pm.Beta.rv_type:
        failures = (dependence.number(trials[0]) if trials else 1) - y
        seen = np.stack([seen, (totals @ failures.ravel()).reshape(shape)], -1)
        return _of_chances(pt.stack(own, -1), seen, _draw_log_odds)
    # Each row must see one whole simplex, in its own order.
    classes = (owners - owners[..., :1] // shape[-1] * shape[-1]).reshape(-1, y.shape[-1])
    is_whole = np.array_equal(np.unique(classes, axis=0), [np.arange(shape[-1])])
    return _of_chances(own[0], seen, _draw_simplex) if is_whole else None


def elements_in(x: Variable, prior: Factor, dependence: Dependence) -> np.ndarray | None:
    """Return the element of the vector that each of a tensor's is, or is a multiple of."""
    if x is prior.point:
        return movement.element_numbers(dependence.shape(x))
    name, inputs = traversal.op_name(x), traversal.inputs_of(x)
    varying = [y for y in inputs if prior.value in dependence.parents(y)]
    is_outer = name == "Dot" and x.ndim == 2 and dependence.shape(inputs[0])[1] == 1
    is_multiple = is_outer or name == "Mul" or (name == "TrueDiv" and varying == inputs[:1])
    is_multiple &= type(prior.op) is pm.Gamma.rv_type
    if len(varying) != 1 or not (is_multiple or movement.data_inputs(x, dependence) == varying):
        return None
    if (inner := elements_in(varying[0], prior, dependence)) is None or is_multiple:
        return inner
    return movement.move(x, [np.broadcast_to(inner, dependence.shape(varying[0]))], dependence)


def _of_rates(
    own: list[Variable], exposures: Variable, y: np.ndarray, totals: csr_matrix, seen: np.ndarray
) -> Marginal:
    (a, scale), events, exposures = own, np.flatnonzero(y), exposures.astype("float64")
    exposed = structured_dot(totals, exposures[:, None])[:, 0].reshape(seen.shape)
    total = log_rising(a, seen, a + seen) - a * pt.log1p(scale * exposed)
    total -= seen * pt.log(1 / scale + exposed)
    by_row = y[events] * pt.log(exposures[pt.constant(events)])
    terms = [pt.switch((a > 0) & (scale > 0), total, -np.inf), by_row]
    return Marginal(terms, [a + seen, 1 / scale + exposed], _draw_rates)


def _of_chances(a: Variable, counts: np.ndarray, draw: Any) -> Marginal:
    whole, rows = a.sum(-1), counts.sum(-1)
    total = log_rising(a, counts, a + counts).sum(-1) - log_rising(whole, rows, whole + rows)
    return Marginal([pt.switch(pt.all(a > 0, -1), total, -np.inf)], [a + counts], draw)


def _log_gammas(rng: np.random.Generator, a: np.ndarray) -> np.ndarray:
    """A Gamma(a) is a Gamma(a + 1) times a uniform to the power 1/a (Stuart, 1962)."""
    return np.log(rng.standard_gamma(a + 1)) - rng.standard_exponential(a.shape) / a


def _draw_rates(rng: np.random.Generator, a: np.ndarray, rate: np.ndarray) -> Drawn:
    logs = _log_gammas(rng, a)
    return logs - np.log(rate), a * logs - np.exp(logs) - gammaln(a)


def _draw_simplex(rng: np.random.Generator, a: np.ndarray) -> Drawn:
    logs = _log_gammas(rng, a)
    logs -= np.logaddexp.reduce(logs, axis=-1, keepdims=True)
    level = np.sum(a * logs - gammaln(a), -1) + gammaln(a.sum(-1))
    return (logs - logs.mean(-1, keepdims=True))[..., :-1], level


def _draw_log_odds(rng: np.random.Generator, a: np.ndarray) -> Drawn:
    half, level = _draw_simplex(rng, a)
    return 2 * half[..., 0], level


def sum_trials(prior: Factor, user: Factor, dependence: Dependence) -> summing_out.Marginal | None:
    """Return what stands for both factors, if each row's trials are one element of the vector."""
    is_poisson = type(prior.op) is pm.Poisson.rv_type
    is_count = is_poisson or type(prior.op) is pm.NegativeBinomial.rv_type
    if not is_count or type(user.op) is not pm.Binomial.rv_type:
        return None
    (trials, p), own = parameters(user.distribution), parameters(prior.distribution)
    owners, y = elements_in(trials, prior, dependence), dependence.number(user.point)
    chance, *ranges = (range_of(x, dependence) for x in (p, *own))
    is_inside = chance.is_finite and chance.low >= 0 and chance.high < 1
    is_inside &= all(x.is_finite and x.low > 0 for x in ranges)
    is_inside &= is_poisson or ranges[1].high < 1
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
