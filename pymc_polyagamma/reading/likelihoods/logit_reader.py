"""Bernoulli, Binomial and geometric outcomes whose probability is a sigmoid."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.outcome import Outcome, Support


def _outcome(logit: Variable, successes: Variable, trials: Variable, support: Support) -> Outcome:
    return Outcome(Logit(), [logit], [successes, trials], support, counts=[successes, trials])


def read_bernoulli(links: Links, y: Variable, p: Variable) -> Outcome:
    return _outcome(links.logit(p), y, pt.constant(1), Support("0 or 1", (y >= 0) & (y <= 1), y))


def read_binomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    return _outcome(links.logit(p), y, n, Support("between 0 and n", (y >= 0) & (y <= n), y))


def read_geometric(links: Links, y: Variable, p: Variable) -> Outcome:
    # The mass is p(1 − p)^(y − 1).
    return _outcome(-links.logit(p), y - 1, y, Support("1 or more", y >= 1, y))
