"""Every likelihood against PyMC's density, against differences, and in the chain's moves.

To cover a new family, add one line to the table.
"""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis.strategies import floats, integers
from pymc.math import exp, invprobit, sigmoid, softmax

from pymc_polyagamma.core.families.base import ALONE, GIVENS_GRADIENT, GRADIENT, VALUE
from pymc_polyagamma.core.plain_density import log_density
from pymc_polyagamma.reading import detect
from pymc_polyagamma.reading.likelihoods.readers import _READERS
from tests.families.exact import Posterior, largest_drift

X = np.array([-1.2, -0.3, 0.5, 1.4])
BITS, COUNTS, CLASSES = np.array([[0, 1, 0, 1], [0, 3, 1, 4], [0, 2, 1, 2]])
TABLE = np.array([[2, 1, 0], [0, 3, 0], [1, 1, 1], [0, 1, 2]])
PRICES = np.array([[0.3, -0.5, 1.0], [1.2, 0.1, -0.4], [-0.8, 0.6, 0.2], [0.0, 0.9, -1.1]])
NOT_ON_OFFER = np.where([[0, 0, 1], [0, 0, 0], [1, 0, 0], [0, 0, 0]], -np.inf, 0)
WEIGHTS = np.array([0.4, 2.5, 0, 1])


def chance():
    return pm.Beta("chance", 4, 3)


def spread():
    return pm.Gamma("spread", 4, 2)


def second():
    return pm.Normal("c", 0.3, 0.8) - 0.5 * X


def cuts():
    return pm.Normal("cuts", [-1, 1], 0.5, transform=pm.distributions.transforms.ordered)


def classes(e):
    return pt.stack([0 * X, e, second()], axis=1)


def choices(e):
    return e[:, None] * PRICES + NOT_ON_OFFER


def either(p):
    return pt.stack([1 - p, p], axis=1)


def robust(y, e):
    return -2.5 * pt.log1p((y - pt.softplus(e)) ** 2 / 4)


def abundance(e):
    """Each count is of some animals, whose number is summed out."""
    animals = np.arange(7)[:, None]
    terms = pm.logp(pm.Poisson.dist(exp(e)), animals)
    return pt.logsumexp(terms + pm.logp(pm.Binomial.dist(animals, chance()), COUNTS), axis=0)


def weighted(distribution, y, weights):
    return pm.Potential("y", weights * pm.logp(distribution, y))


def seen(distribution, y, *arguments, **parameters):
    return distribution("y", *arguments, **parameters, observed=y)


def present():
    return pm.Bernoulli("present", chance(), shape=2)[[0, 0, 1, 1]]


FAMILIES = {
    "Bernoulli": lambda e: seen(pm.Bernoulli, BITS, logit_p=e),
    "Binomial": lambda e: seen(pm.Binomial, COUNTS, [0, 5, 2, 4], logit_p=e),
    "geometric": lambda e: seen(pm.Geometric, COUNTS + 1, sigmoid(e)),
    "negative binomial": lambda e: seen(pm.NegativeBinomial, COUNTS, mu=exp(e), alpha=spread()),
    "Poisson": lambda e: seen(pm.Poisson, COUNTS, [0, 2, 0.5, 1] * exp(e)),
    "Categorical": lambda e: seen(pm.Categorical, CLASSES, logit_p=classes(e)),
    "Multinomial": lambda e: seen(pm.Multinomial, TABLE, 3, softmax(classes(e), axis=1)),
    "Normal": lambda e: seen(pm.Normal, COUNTS / 2, e, 0.8 + spread()),
    "Student": lambda e: seen(pm.StudentT, COUNTS / 2, 4, mu=e, sigma=0.8 + spread()),
    "Gamma": lambda e: seen(pm.Gamma, 0.5 + COUNTS / 2, 3, 3 * exp(-e)),
    "choice": lambda e: seen(pm.Categorical, CLASSES, softmax(choices(e), axis=1)),
    "probit": lambda e: seen(pm.Bernoulli, BITS, invprobit(e)),
    "cloglog": lambda e: seen(pm.Bernoulli, BITS, 1 - exp(-exp(e))),
    "ordered logit": lambda e: seen(pm.OrderedLogistic, CLASSES, e, cuts()),
    "ordered probit": lambda e: seen(pm.OrderedProbit, CLASSES, e, cuts()),
    "ordered counts": lambda e: seen(pm.OrderedMultinomial, TABLE, e, cuts(), 3),
    "weights": lambda e: weighted(pm.Bernoulli.dist(logit_p=e), BITS, WEIGHTS),
    "inflated Binomial": lambda e: seen(pm.ZeroInflatedBinomial, COUNTS, chance(), 5, sigmoid(e)),
    "inflated Poisson": lambda e: seen(pm.ZeroInflatedPoisson, COUNTS, sigmoid(second()), exp(e)),
    "inflated NB": lambda e: seen(pm.ZeroInflatedNegativeBinomial, COUNTS, 0.7, exp(e), spread()),
    "hurdle Poisson": lambda e: seen(pm.HurdlePoisson, COUNTS, sigmoid(second()), exp(e)),
    "hurdle NB": lambda e: seen(pm.HurdleNegativeBinomial, COUNTS, chance(), exp(e), spread()),
    "BetaBinomial": lambda e: seen(pm.BetaBinomial, COUNTS, spread() * sigmoid(e), sigmoid(-e), 5),
    "dispersion": lambda e: seen(pm.NegativeBinomial, COUNTS, mu=exp(e), alpha=exp(second())),
    "clipped": lambda e: seen(pm.Bernoulli, BITS, pt.clip(sigmoid(e), 0.3, 0.8)),
    "guessing": lambda e: seen(pm.Bernoulli, BITS, 1 - chance() * sigmoid(-e)),
    "two classes": lambda e: seen(pm.Categorical, BITS, either(sigmoid(e))),
    "Censored": lambda e: seen(pm.Censored, COUNTS, pm.Poisson.dist(exp(e)), None, 4),
    "Truncated": lambda e: seen(pm.Truncated, COUNTS + 1, pm.Poisson.dist(exp(e)), lower=1),
    "CustomDist": lambda e: seen(pm.CustomDist, COUNTS, e, logp=robust),
    "N-mixture": lambda e: pm.Potential("y", abundance(e)),
    "occupancy": lambda e: seen(pm.Bernoulli, [0, 0, 0, 1], present() * sigmoid(e)),
}
ALWAYS_BOUNDED = {"Binomial", "negative binomial", "Poisson", "Multinomial", "choice", "probit"}
HEIGHT, STEP = 32, 1e-5
LIMIT = 4.5  # Standard errors, for about 400 statistics in all.

every_family = pytest.mark.parametrize("name", FAMILIES)


def model_of(likelihood):
    with pm.Model() as model:
        likelihood(pm.Normal("a", 0.2, 0.8) + pm.Normal("b", -0.1, 0.7) * X)
    return model


@functools.cache
def posterior_of(name):
    model = model_of(FAMILIES[name])
    detection = detect(model)
    assert not detection.left
    return Posterior(model, detection.problem)


def test_every_reader_has_a_line():
    kinds = {type(y.owner.op) for name in FAMILIES for y in posterior_of(name).model.observed_RVs}
    assert kinds >= set(_READERS)


@every_family
def test_the_record_has_pymc_s_density(name):
    posterior = posterior_of(name)
    for system in posterior.problem.systems:
        own = np.append(np.r_[system.coefficients], system.theta)
        states = np.tile(posterior.draws[0], (12, 1))
        states[:, own] = posterior.draws[:12, own]
        ours, theirs = [log_density(system, x) for x in states], posterior.log_density(states)
        assert np.ptp(theirs) > 0.1
        # PyMC holds some constants, such as the probit's √2, in single precision.
        assert np.ptp(ours - theirs) < 1e-7 * max(1, np.ptp(theirs))


class Tile:
    """A likelihood's rows at several draws, as one tile. `inputs` are the predictors and givens."""

    def __init__(self, system, rows, states, coupled):
        effects = [system.effects(x[system.coefficients], system.values_at(x)) for x in states]
        inputs = [np.vstack([*p, *g]) for p, g in map(rows.inputs_at, effects)]
        self.inputs = np.hstack(inputs)[:, :HEIGHT].copy()
        self.family, self.count = rows.family, len(rows.predictors)
        for x in getattr(self.family, "shared", ()):  # In a real tile, all rows are of one draw.
            own = self.inputs[self.family.inputs.index(x)]
            own[:] = own[0]
        varying = [k for k, x in enumerate(rows.givens) if not x.is_constant]
        self.moving = [*range(self.count), *(self.count + k for k in varying)]
        self.pairs = self.family.pairs(self.count, coupled)
        self.evaluator = self.family.evaluator(self.count, self.pairs, varying, HEIGHT)

    def plain(self, inputs):
        return self.family.log_density(inputs[: self.count], inputs[self.count :])

    def load(self, inputs):
        self.evaluator.predictors[:], self.evaluator.slopes[:] = inputs[: self.count], np.nan
        return inputs[self.count :]

    def slopes(self, inputs):
        self.evaluator.evaluate(self.load(inputs), GRADIENT)
        return self.evaluator.slopes[: self.count].copy()

    def differences(self, function, places):
        steps = STEP * np.eye(len(self.inputs))[places, :, None]
        changes = [function(self.inputs + x) - function(self.inputs - x) for x in steps]
        return np.array(changes) / (2 * STEP)

    def curvature(self):
        self.evaluator.curve(self.load(self.inputs))
        units = np.eye(self.count)
        contrasts = np.array([units[k] - (m != ALONE) * units[m] for k, m in self.pairs])
        return np.einsum("pi,pk,pm->ikm", self.evaluator.weights, contrasts, contrasts)


def tiles_of(name, coupled=True):
    posterior = posterior_of(name)
    return [
        Tile(system, rows, posterior.draws[:HEIGHT], coupled)
        for system in posterior.problem.systems
        for rows in system.likelihoods
    ]


@every_family
def test_the_evaluator_has_the_plain_value_and_its_slopes(name):
    for tile in tiles_of(name):
        evaluator, slopes = tile.evaluator, tile.differences(tile.plain, tile.moving)
        # A given may be a condition, which any step makes true and the row impossible.
        slopes[tile.count :] = np.nan_to_num(slopes[tile.count :], nan=0.0)
        for wanted in (VALUE, VALUE | GRADIENT, VALUE | GRADIENT | GIVENS_GRADIENT):
            value = evaluator.evaluate(tile.load(tile.inputs), wanted)
            assert value == pytest.approx(tile.plain(tile.inputs).sum(), rel=1e-11)
            np.testing.assert_allclose(evaluator.terms, tile.plain(tile.inputs), 1e-10, 1e-13)
        np.testing.assert_allclose(evaluator.slopes[tile.moving], slopes, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(tile.slopes(tile.inputs), slopes[: tile.count], 1e-6, 1e-8)


@every_family
@pytest.mark.parametrize("coupled", [True, False])
def test_the_curvature_is_never_negative_and_is_true_where_a_row_is_concave(name, coupled):
    compared = 0
    for tile in (x for x in tiles_of(name, coupled) if x.count):
        expected = -tile.differences(tile.slopes, range(tile.count)).T
        expected *= 1 if coupled else np.eye(tile.count)
        slopes, found = tile.slopes(tile.inputs), tile.curvature()
        np.testing.assert_allclose(tile.evaluator.slopes[: tile.count], slopes, 1e-12, 1e-14)
        assert np.linalg.eigvalsh(found).min() > -1e-12
        is_concave = np.linalg.eigvalsh(expected).min(axis=1) > -1e-8
        np.testing.assert_allclose(found[is_concave], expected[is_concave], 1e-5, 1e-6)
        compared += is_concave.sum()
    assert compared


@every_family
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(seed=integers(0, 2**32), reach=floats(0.01, 4), shift=floats(-12, 12))
def test_a_remainder_stays_within_its_bound(name, seed, reach, shift):
    rng = np.random.default_rng(seed)
    for tile in (x for x in tiles_of(name) if x.count):
        centre, count, moved = tile.inputs, tile.count, np.zeros_like(tile.inputs)
        centre[:count] += shift * rng.random((count, HEIGHT)) ** 3
        with np.errstate(all="ignore"):
            taylor = tile.family.expand(centre[:count], centre[count:], np.full(HEIGHT, reach))
            steps = moved[:count] = rng.normal(size=(count, HEIGHT))
            spread = np.max([abs(steps[k] - (m != ALONE) * steps[m]) for k, m in tile.pairs], 0)
            size = reach * rng.random(HEIGHT) ** 0.3
            moved *= size / spread
            steps, level = moved[:count], tile.plain(centre)
            bend = np.einsum("kn,kln,ln->n", steps, taylor.curvature, steps)
            remainder = (
                tile.plain(centre + moved) - level - (taylor.slopes * steps).sum(0) + bend / 2
            )
            excess = abs(remainder) - taylor.third_bound * size**3 / 6
        is_bounded = np.isfinite(taylor.third_bound)
        assert np.all((excess < 1e-10 * (1 + abs(level)))[is_bounded])
        assert is_bounded.all() or name not in ALWAYS_BOUNDED


@every_family
def test_the_moves_keep_exact_draws_exact(name):
    posterior = posterior_of(name)
    assert largest_drift(posterior, posterior.problem) < LIMIT


def test_weights_that_are_a_third_too_large_are_caught():
    wrong = model_of(lambda e: weighted(pm.Bernoulli.dist(logit_p=e), BITS, 4 / 3 * WEIGHTS))
    assert largest_drift(posterior_of("weights"), detect(wrong).problem) > LIMIT
