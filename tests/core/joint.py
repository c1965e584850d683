"""Small models that can be simulated forwards, for the joint-distribution test.

Each has a `problem`, a draw from the `prior`, and `simulate`, which draws outcomes given the state.
Simulation is written out from the model's definition, and uses nothing of the record.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, softmax

from pymc_polyagamma.core.record import (
    NO_OWNER,
    Affine,
    GaussianRows,
    LocalScales,
    LogitRows,
    SoftmaxRows,
    System,
)
from tests.core.records import (
    NO_SCALES,
    binomial,
    dense,
    effects_of,
    identity,
    indicators,
    normal,
    problem_of,
    regression,
    values_of,
)

SCALE_SD = 0.6  # Every log scale has the prior N(0, SCALE_SD²).


class Joint(NamedTuple):
    problem: object
    prior: object
    simulate: object


def scale_prior(theta):
    return -0.5 * (theta / SCALE_SD) ** 2


def bernoulli(rng, trials=1, rows=6, size=3, sd=1.5):
    x, offset, mean = (
        rng.normal(size=(rows, size)),
        rng.normal(size=rows),
        rng.normal(size=size) * sd,
    )
    return Joint(
        regression(x, 0.0, trials, mean, sd, offset),
        lambda rng: rng.normal(mean, sd),
        lambda state, rng: rng.binomial(trials, expit(x @ state + offset)),
    )


def binomials(rng):
    return bernoulli(rng, trials=np.array([0, 1, 2, 3, 5, 4]), sd=0.7)


def wide(rng):
    return bernoulli(rng, rows=5, size=20, sd=0.5)


def grouped(rng, centred, levels=(3,), rows=8):
    """An intercept and a slope, with an effect for each level of each factor."""
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    starts = np.cumsum([2, *levels])
    size, factor = starts[-1], np.repeat(np.arange(len(levels)), levels)
    index = [start + rng.permutation(rows) % n for start, n in zip(starts, levels, strict=False)]
    own = np.arange(2, size)
    if centred:
        effects, first = identity(size), 0
        gaussian = (normal([0, 1], 0.3), normal(own, value=1 + factor))
        values = lambda t: [1, *np.exp(-2 * t), np.sum(scale_prior(t) - levels * t)]  # noqa: E731
    else:
        everything = np.arange(size)
        value = np.append(0 * everything, 1 + factor)
        effects = effects_of(np.arange(2 * size - 2), np.append(everything, own), value)
        first, gaussian = size - 2, (normal([0, 1], 0.3), normal(own))
        values = lambda t: [1, *np.exp(t), np.sum(scale_prior(t))]  # noqa: E731
    groups = indicators([first + each for each in index], effects.size)
    likelihood = binomial(Affine(np.zeros(rows), dense(x).dense, groups), trials=2)
    scales = size + np.arange(len(levels))
    system = System(
        slice(0, size), effects, (likelihood,), gaussian, values_of(values, scales), scales
    )

    def prior(rng):
        theta = rng.normal(0, SCALE_SD, len(levels))
        effect = rng.normal(size=size - 2) * (np.exp(theta)[factor] if centred else 1)
        return np.concatenate([rng.normal(0.3, 1, 2), effect, theta])

    def simulate(state, rng):
        spread = np.ones(len(levels)) if centred else np.exp(state[size:])
        return rng.binomial(2, expit(x @ state[:2] + spread @ state[np.array(index)]))

    sizes = {"beta": 2} | {f"u{k}": n for k, n in enumerate(levels)} | {"scale": len(levels)}
    return Joint(problem_of(sizes, system), prior, simulate)


def centred(rng):
    return grouped(rng, True)


def non_centred(rng):
    return grouped(rng, False)


def sparse_groups(rng):
    return grouped(rng, True, levels=(30,), rows=30)


def crossed(rng):
    return grouped(rng, False, levels=(14, 14), rows=28)


def gaussian_process(rng, size=28):
    times = np.sort(rng.uniform(0, 6, size))
    distance, (row, column) = np.abs(times[:, None] - times), np.tril_indices(size)

    def root(theta):
        return np.exp(theta[0]) * np.linalg.cholesky(np.exp(-distance * np.exp(theta[1])))

    def values(theta):
        return np.concatenate([[1], root(theta)[row, column], [scale_prior(theta).sum()]])

    own, scales = np.arange(size), np.array([size, size + 1])
    value = np.append(0 * own, 1 + np.arange(len(row)))
    effects = effects_of(np.append(own, size + row), np.append(own, column), value)
    rows = binomial(Affine(np.zeros(size), sparse=indicators([size + own], 2 * size)))
    system = System(
        slice(0, size), effects, (rows,), (normal(own),), values_of(values, scales), scales
    )
    return Joint(
        problem_of({"v": size, "kernel": 2}, system),
        lambda rng: np.append(rng.normal(size=size), rng.normal(0, SCALE_SD, 2)),
        lambda state, rng: rng.binomial(1, expit(root(state[size:]) @ state[:size])),
    )


def local_scales(rng, centred=False, rows=5, size=18, mean=0.0):
    """Coefficient j has the scale τ·λ_j. The columns are correlated, and one is all zeros."""
    x, own = rng.normal(size=(rows, size)) + 2 * rng.normal(size=(rows, 1)), np.arange(size)
    x *= (own != 1) / np.sqrt(2 * size)

    def values(theta):
        logs = theta[0] + theta[1:]
        scale, terms = (np.exp(-2 * logs), -logs) if centred else (np.exp(logs), 0)
        return np.concatenate([[1], scale, scale_prior(theta[:1]), scale_prior(theta[1:]) + terms])

    if centred:
        effects, first, prior = identity(size), 0, normal(own, mean, value=1 + own)
    else:
        effects = effects_of(np.arange(2 * size), np.tile(own, 2), np.append(0 * own, 1 + own))
        first, prior = size, normal(own, mean)
    local = LocalScales(size + 1 + own, np.concatenate([[NO_OWNER], own, [NO_OWNER], own]))
    theta = values_of(values, size + np.arange(size + 1), log_terms=size + 1)
    likelihood = binomial(dense(x, first), trials=4)
    system = System(
        slice(0, size), effects, (likelihood,), (prior,), theta, np.array([size]), (local,)
    )

    def draw_prior(rng):
        theta = rng.normal(0, SCALE_SD, size + 1)
        return np.append(rng.normal(mean, np.exp(theta[0] + theta[1:]) ** centred), theta)

    def simulate(state, rng):
        scale = np.exp(state[size] + state[size + 1 :]) ** (not centred)
        return rng.binomial(4, expit(x @ (scale * state[:size])))

    return Joint(problem_of({"beta": size, "tau": 1, "lambda": size}, system), draw_prior, simulate)


def centred_local_scales(rng):
    return local_scales(rng, centred=True)


def few_local_scales(rng):
    return local_scales(rng, rows=8, size=4)


def few_centred_local_scales(rng):
    return local_scales(rng, centred=True, rows=8, size=4)


def local_scales_about_a_mean(rng):
    return local_scales(rng, mean=0.4)


def centred_local_scales_about_a_mean(rng):
    return local_scales(rng, centred=True, rows=8, size=4, mean=0.4)


def discriminations(rng):
    """Each item's log discrimination multiplies the abilities in that item's own rows."""
    person, item, own = np.repeat(np.arange(3), 2), np.tile(np.arange(2), 3), np.arange(3)
    effects = effects_of(np.arange(9), np.append(own, person), np.append(0 * own, 1 + item))
    theta = values_of(lambda t: [1, *np.exp(t), *scale_prior(t)], [3, 4], log_terms=2)
    local = (LocalScales(np.array([3, 4]), np.array([NO_OWNER, 0, 1, 0, 1]), holds_effects=False),)
    rows, prior = (binomial(dense(np.eye(6), 3), trials=3),), (normal(own, 0.5),)
    return Joint(
        problem_of(
            {"ability": 3, "log": 2},
            System(slice(0, 3), effects, rows, prior, theta, NO_SCALES, local),
        ),
        lambda rng: np.append(rng.normal(0.5, 1, 3), rng.normal(0, SCALE_SD, 2)),
        lambda state, rng: rng.binomial(3, expit(state[person] * np.exp(state[3 + item]))),
    )


def negative_binomial(rng, rows=4):
    """The counts are a variable of the state that we only read, as imputed ones would be."""
    x, own = np.column_stack([np.ones(rows), rng.normal(size=rows)]), 3 + np.arange(rows)

    def values(theta):
        alpha, counts = np.exp(theta[0]), theta[1:]
        terms = np.sum(gammaln(counts + alpha) - gammaln(alpha)) + scale_prior(theta[0])
        return [1, alpha, -theta[0], *counts, terms]

    def of_values(*columns):
        return Affine(np.zeros(rows), sparse=indicators(np.broadcast_arrays(*columns), 3 + rows))

    likelihood = LogitRows("y", dense(x), of_values(own), of_values(own, 1), of_values(0 * own + 2))
    theta, prior = values_of(values, 2 + np.arange(1 + rows)), normal([0, 1], 0.4, 0.6)
    system = System(slice(0, 2), identity(2), (likelihood,), (prior,), theta, np.array([2]))

    def simulate(state, rng):
        alpha = np.exp(state[2])
        state[3:] = rng.negative_binomial(alpha, alpha / (alpha + np.exp(x @ state[:2])))
        return state[3:].copy()

    return Joint(
        problem_of({"beta": 2, "alpha": 1, "y": rows}, system),
        lambda rng: np.concatenate([rng.normal(0.4, 0.6, 2), [rng.normal(0, SCALE_SD)], 0 * own]),
        simulate,
    )


def categorical(rng, trials=1, rows=5):
    """Three classes with no reference class, under one shared scale, not centred."""
    x, own = np.column_stack([np.ones(rows), rng.normal(size=rows)]), np.arange(6)
    offsets = rng.normal(size=(3, rows))
    logits = tuple(dense(x, 6 + 2 * k, offsets[k]) for k in range(3))
    counts = tuple(Affine(np.full(rows, trials * (k == 0), dtype=float)) for k in range(3))
    effects = effects_of(np.arange(12), np.tile(own, 2), np.repeat([0, 1], 6))
    theta = values_of(lambda t: [1, np.exp(t[0]), scale_prior(t[0])], [6])
    rows_of_y = (SoftmaxRows("y", logits, counts),)
    system = System(slice(0, 6), effects, rows_of_y, (normal(own, 0.2),), theta, np.array([6]))

    def simulate(state, rng):
        eta = np.exp(state[6]) * state[:6].reshape(3, 2) @ x.T + offsets
        return rng.multinomial(trials, softmax(eta, axis=0).T).T

    return Joint(
        problem_of({"beta": 6, "scale": 1}, system),
        lambda rng: np.append(rng.normal(0.2, 1, 6), rng.normal(0, SCALE_SD)),
        simulate,
    )


def multinomial(rng):
    return categorical(rng, trials=3)


def bilinear(rng):
    """Three abilities times two discriminations: each system reads the other's coefficients."""
    person, item = np.repeat(np.arange(3), 2), np.tile(np.arange(2), 3)

    def system(span, own, other, inputs, mean):
        size = span.stop - span.start
        value = np.append(np.zeros(size, int), 1 + other)
        effects = effects_of(np.arange(size + 6), np.append(np.arange(size), own), value)
        likelihood = binomial(dense(np.eye(6), size))
        theta = values_of(lambda t: [1, *t], inputs, log_terms=0)
        return System(span, effects, (likelihood,), (normal(range(size), mean),), theta, NO_SCALES)

    systems = (
        system(slice(0, 3), person, item, [3, 4], 0.0),
        system(slice(3, 5), item, person, [0, 1, 2], 1.0),
    )
    return Joint(
        problem_of({"ability": 3, "discrimination": 2}, *systems),
        lambda rng: rng.normal([0, 0, 0, 1, 1]),
        lambda state, rng: rng.binomial(1, expit(state[person] * state[3 + item])),
    )


def normal_mean(rng):
    """A Gaussian mean above Gaussian effects, whose prior rows couple coefficients."""
    residual = dense(np.column_stack([-np.ones(3), np.eye(3)]))
    gaussian = (normal([0], 0.5), GaussianRows("u", residual, np.full(3, 4.0), np.zeros(3, int)))
    likelihood = binomial(dense(np.eye(3), 1), trials=2)
    system = System(slice(0, 4), identity(4), (likelihood,), gaussian, None, NO_SCALES)
    return Joint(
        problem_of({"mean": 1, "u": 3}, system),
        lambda rng: rng.normal(0.5, 1) + np.append(0, rng.normal(0, 0.5, 3)),
        lambda state, rng: rng.binomial(2, expit(state[1:])),
    )
