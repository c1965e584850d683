"""Poisson outcomes whose mean is an exponential, times any exposure."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.families.poisson import POISSON
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.outcome import Outcome, Support


def read_poisson(links: Links, y: Variable, mu: Variable) -> Outcome:
    support = Support("0 or more", y >= 0, y)
    return Outcome(POISSON, [links.log(mu)], [y, pt.constant(1)], support, counts=[y])
