"""Integrate out a long vector whose prior is conjugate to its only likelihood.

These are Gamma rates under Poisson rows, and Beta or Dirichlet chances under counts of classes
(Gelman et al., 2013, chapters 2 and 3). Their hyperparameters then meet no funnel. The draws are
made as logarithms, since a Gamma variable of a small shape underflows.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import transforms
from pytensor.graph.basic import Variable
from pytensor.sparse import structured_dot
from scipy.sparse import csr_matrix
from scipy.special import gammaln

from pymc_polyagamma.graph import movement, ranges, traversal
from pymc_polyagamma.graph.dependence import Dependence
from pymc_polyagamma.graph.steady import log_rising
from pymc_polyagamma.reading.factors import Factor, parameters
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
