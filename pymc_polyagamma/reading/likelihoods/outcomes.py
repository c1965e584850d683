"""The table of likelihoods that Pólya-Gamma variables make Gaussian, read from their graphs."""

from collections.abc import Callable
from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.reading.factors import Factor
from pymc_polyagamma.reading.likelihoods.links import Links, NoMatchError
from pymc_polyagamma.reading.obstacles import USE_NUTS, UnsupportedError


@dataclass(frozen=True, eq=False)
class Outcome:
    """A likelihood as tensors, with the meaning that `LogitRows` and `SoftmaxRows` give them.

    For a softmax, `logit` has the classes on its last axis, and `successes` is the observation.
    A negative binomial's shift is ``-log_dispersion``, and its `trials` leave the dispersion out.
    """

    family: str
    logit: Variable
    successes: Variable
    trials: Variable
    dispersion: Variable | None = None
    log_dispersion: Variable | None = None

    @property
    def is_softmax(self) -> bool:
        return self.family in ("categorical", "multinomial")


def _bernoulli(links: Links, y: Variable, p: Variable) -> Outcome:
    return Outcome("bernoulli", links.logit(p), y, pt.constant(1))


def _binomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    return Outcome("binomial", links.logit(p), y, n)


def _negative_binomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    # The mass is proportional to pⁿ(1 − p)ʸ, and the mean is n(1 − p)/p.
    log_n = links.log(n)
    return Outcome("negative_binomial", log_n - links.logit(p), y, y, n, log_n)


def _geometric(links: Links, y: Variable, p: Variable) -> Outcome:
    # The mass is p(1 − p)^(y − 1).
    return Outcome("geometric", -links.logit(p), y - 1, y)


def _categorical(links: Links, y: Variable, p: Variable) -> Outcome:
    return Outcome("categorical", links.class_logits(p), y, pt.constant(1))


def _multinomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    return Outcome("multinomial", links.class_logits(p), y, n)


_SIGMOID = (
    "has a probability that is not exactly the logistic sigmoid of a predictor",
    "Write it with logit_p= or pm.math.sigmoid, with no clipping or rescaling; "
    "for a probit or cloglog link, use NUTS.",
)
_LOG = (
    "has neither mu=exp(predictor) nor p=sigmoid(predictor)",
    "Write it in one of these ways, or use NUTS.",
)
_SOFTMAX = (
    "has probabilities that are not a softmax along their last axis",
    "Write them with logit_p= or pm.math.softmax(..., axis=-1); for ordered outcomes, use NUTS.",
)
_FAMILIES: dict[type, tuple[Callable[..., Outcome], tuple[str, str]]] = {
    pm.Bernoulli.rv_type: (_bernoulli, _SIGMOID),
    pm.Binomial.rv_type: (_binomial, _SIGMOID),
    pm.NegativeBinomial.rv_type: (_negative_binomial, _LOG),
    pm.Geometric.rv_type: (_geometric, _SIGMOID),
    pm.Categorical.rv_type: (_categorical, _SOFTMAX),
    pm.Multinomial.rv_type: (_multinomial, _SOFTMAX),
}
_ADVICE = {
    "Poisson": "Use NUTS, or a NegativeBinomial likelihood with mu=exp(predictor).",
    "MinibatchRandomVariable": "Pass all the rows, and drop total_size=.",
    "Mixture": "Zero-inflated, hurdle and other mixture likelihoods need NUTS.",
}


def is_outcome(factor: Factor) -> bool:
    return type(factor.op) in _FAMILIES


def read_outcome(factor: Factor, links: Links) -> Outcome:
    """Read a likelihood from the table, or raise `UnsupportedError`."""
    if not is_outcome(factor):
        raise UnsupportedError("has no conjugate update", _ADVICE.get(factor.kind, USE_NUTS))
    read, mismatch = _FAMILIES[type(factor.op)]
    try:
        return read(links, factor.point, *parameters(factor.distribution))
    except (NoMatchError, RecursionError):
        raise UnsupportedError(*mismatch) from None


def parameters(distribution: Variable) -> list[Variable]:
    return list(distribution.owner.op.dist_params(distribution.owner))
