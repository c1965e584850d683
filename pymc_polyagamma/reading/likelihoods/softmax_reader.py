"""Categorical and Multinomial outcomes whose probabilities are a softmax along their last axis."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_polyagamma.core.families.softmax import Softmax
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.outcome import Outcome, Support


def _classes(links: Links, p: Variable) -> list[Variable]:
    logits = links.class_logits(p)
    shape = links.dependence.shape(logits)
    if shape[-1] < 2:
        raise NotConjugateError(
            f"The logits of {links.subject} have shape {shape}, but a softmax needs two or more "
            "classes on the last axis. Add a column of zeros for a reference class."
        )
    return [logits[..., k] for k in range(shape[-1])]


def read_categorical(links: Links, y: Variable, p: Variable) -> Outcome:
    logits = _classes(links, p)
    size = len(logits)
    counts = [pt.eq(y, k) for k in range(size)]
    support = Support(f"classes from 0 to {size - 1}", (y >= 0) & (y < size), y)
    return Outcome(Softmax(size), logits, [*counts, pt.constant(1)], support, counts=[y])


def read_multinomial(links: Links, y: Variable, n: Variable, p: Variable) -> Outcome:
    logits, totals = _classes(links, p), y.sum(axis=-1)
    counts = [y[..., k] for k in range(len(logits))]
    holds = pt.eq(totals, n) & pt.all(y >= 0, axis=-1)
    support = Support("counts of 0 or more whose total is n", holds, totals)
    return Outcome(Softmax(len(logits)), logits, [*counts, n], support, counts=[y, n])
