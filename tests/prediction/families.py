"""A small model for each way that PyMC builds an outcome."""

import numpy as np
import pymc as pm
import pytest

from tests.running.kinds import COUNTS, KINDS, LABELS, Y, line, x


def mean():
    return pm.math.exp(line())


def negative_binomial():
    pm.NegativeBinomial("y", mu=mean(), alpha=pm.Exponential("alpha", 0.2), observed=COUNTS)


def hurdle():
    pm.HurdlePoisson("y", pm.Beta("psi", 2, 2), mean(), observed=COUNTS)


def multinomial():
    logits = pm.Normal("slopes", shape=3) * x[:, None]
    pm.Multinomial("y", 2, pm.math.softmax(logits, -1), observed=2 * np.eye(3, dtype=int)[LABELS])


def student():
    pm.StudentT("y", nu=5, mu=line(), sigma=pm.HalfNormal("sigma"), observed=x + COUNTS)


def gamma():
    pm.Gamma("y", mu=mean(), sigma=pm.HalfNormal("sigma"), observed=0.5 + COUNTS)


def censored():
    times = pm.Weibull.dist(pm.Gamma("shape", 4, 2), mean())
    pm.Censored("y", times, lower=None, upper=3, observed=np.minimum(0.5 + COUNTS, 3))


def pairs():
    outcomes = np.column_stack([x, COUNTS])
    pm.MvNormal("y", line()[:, None] * [1, 0.5], np.eye(2) + 0.5, observed=outcomes)


def labels():
    label = pm.Categorical("label", [0.6, 0.4], shape=60)
    pm.Poisson("y", pm.Gamma("rate", [2, 20], 10)[label], observed=COUNTS)


def one_chance():
    pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=Y)


def holes():
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Bernoulli("y", logit_p=line(), observed=np.where(np.arange(60) < 5, np.nan, Y))


def two_outcomes():
    logits = line()
    pm.Bernoulli("y", logit_p=logits, observed=Y)
    pm.Poisson("counts", pm.math.exp(logits), observed=COUNTS)


FAMILIES = [*KINDS, negative_binomial, hurdle, multinomial, student, gamma, censored, pairs]
FAMILIES += [labels, one_chance, holes, two_outcomes]


def build(write, **options):
    with pm.Model(**options) as model:
        write()
    return model
