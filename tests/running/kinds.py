"""Small models that have other priors, latent states, or no Pólya-Gamma form."""

import numpy as np
import pymc as pm

from tests.running import models

X, Y = models.data(60)
x, RNG = X[:, 1], np.random.default_rng(0)
COUNTS, LABELS = Y * RNG.poisson(2, 60), Y + (RNG.random(60) < 0.4)
VISITS = Y[:, None] * (RNG.random((60, 3)) < 0.5)


def line():
    return X @ pm.Normal("beta", shape=2)


def laplace_slope():
    pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Laplace("slope", 0, 1) * x, observed=Y)


def ordered():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("y", pm.Normal("slope") * x, cuts, observed=LABELS, compute_p=False)


def choice():
    prices = np.random.default_rng(1).normal(size=(60, 3))
    utility = pm.ZeroSumNormal("brand", shape=3) + pm.Normal("slope") * prices
    pm.Categorical("y", logit_p=utility, observed=LABELS)


def zero_inflated():
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pm.math.exp(line()), observed=COUNTS)


def occupancy():
    present = pm.Bernoulli("present", logit_p=line(), initval=np.ones(60, int))
    pm.Bernoulli("y", present[:, None] * pm.Beta("p", 2, 2), observed=VISITS)


def spike_and_slab():
    effects = pm.Bernoulli("included", 0.5, shape=2) * pm.Normal("beta", shape=2)
    pm.Bernoulli("y", logit_p=X @ effects, observed=Y)


def poisson():
    pm.Poisson("y", pm.math.exp(line()), observed=COUNTS)


def linear():
    pm.Normal("y", line(), pm.HalfNormal("sigma"), observed=x + COUNTS)


def change_point():
    is_late = np.arange(60) >= pm.DiscreteUniform("change", 0, 59)
    pm.Poisson("y", pm.math.exp(line() + 0.2 * is_late), observed=COUNTS)


KINDS = [laplace_slope, ordered, choice, zero_inflated, occupancy, spike_and_slab, poisson]
KINDS += [linear, change_point]
