"""The table of likelihoods that have a family of their own. Any other is left to `row_wise`."""

from collections.abc import Callable

import pymc as pm

from pymc_polyagamma.reading.factors import Factor, parameters
from pymc_polyagamma.reading.likelihoods.links import Links, NoMatchError
from pymc_polyagamma.reading.likelihoods.logit_reader import (
    read_bernoulli,
    read_binomial,
    read_geometric,
)
from pymc_polyagamma.reading.likelihoods.negative_binomial_reader import read_negative_binomial
from pymc_polyagamma.reading.likelihoods.outcome import Outcome
from pymc_polyagamma.reading.likelihoods.poisson_reader import read_poisson
from pymc_polyagamma.reading.likelihoods.softmax_reader import read_categorical, read_multinomial

# A reader is given the links, the outcomes, and the distribution's parameters.
_READERS: dict[type, Callable[..., Outcome]] = {
    pm.Bernoulli.rv_type: read_bernoulli,
    pm.Binomial.rv_type: read_binomial,
    pm.Geometric.rv_type: read_geometric,
    pm.NegativeBinomial.rv_type: read_negative_binomial,
    pm.Poisson.rv_type: read_poisson,
    pm.Categorical.rv_type: read_categorical,
    pm.Multinomial.rv_type: read_multinomial,
}


def read_outcome(factor: Factor, links: Links) -> Outcome | None:
    """Read a likelihood from the table, if it is there and has the link that its family has."""
    read = _READERS.get(type(factor.op))
    try:
        return read(links, factor.point, *parameters(factor.distribution)) if read else None
    except (NoMatchError, RecursionError):
        return None
