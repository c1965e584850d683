"""Small models that can be simulated forwards, for the joint-distribution test.

Each has a `problem`, a draw from the `prior`, and `simulate`, which draws outcomes given the state.
Simulation is written out from the model's definition, and uses nothing of the record.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit, softmax

from pymc_polyagamma.core.families.formula import NORMAL, POISSON
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.core.formulas.expressions import scatter, take
from pymc_polyagamma.core.formulas.functions import exp, log_gamma
from pymc_polyagamma.core.record import (
    LAPLACE,
    NO_COEFFICIENT,
    NO_OWNER,
    Affine,
    GaussianRows,
    LikelihoodRows,
    LocalScales,
    System,
)
from pymc_polyagamma.core.state import Integers
from tests.core.records import (
    NO_SCALES,
    FormulaFunction,
    binomial,
    dense,
    effects_of,
    identity,
    indicators,
    multinomial_rows,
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
    return -0.5 / SCALE_SD**2 * theta * theta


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


def not_known_to_be_concave(rng):
    model = non_centred(rng)
    model.problem.systems[0].likelihoods[0].family.is_concave = False
    return model


def scales_in_parts(rng):
    """Two of the scales move together, as correlations do, and the third alone."""
    model = grouped(rng, centred=False, levels=(2, 2, 3))
    [system] = model.problem.systems
    system = replace(system, angles=system.scales[:2])
    return model._replace(problem=replace(model.problem, systems=(system,)))


def sparse_groups(rng):
    return grouped(rng, True, levels=(30,), rows=30)


def crossed(rng):
    return grouped(rng, False, levels=(14, 14), rows=28)


def with_tails(model, freedom, own, mean=lambda state: 0.0):
    """Give the last Gaussian rows, which are the prior of the `own` elements, heavy tails."""
    [system] = model.problem.systems
    *others, rows = system.gaussian
    rows = replace(rows, freedom=np.full(len(rows.weight), float(freedom)))
    problem = replace(model.problem, systems=(replace(system, gaussian=(*others, rows)),))

    def prior(rng):
        state = model.prior(rng)
        size = len(state[own])
        is_laplace = freedom == LAPLACE
        variance = (
            rng.exponential(2, size) if is_laplace else freedom / rng.chisquare(freedom, size)
        )
        state[own] = mean(state) + (state[own] - mean(state)) * np.sqrt(variance)
        return state

    return model._replace(problem=problem, prior=prior)


def few_groups(rng, centred=True):
    return grouped(rng, centred, levels=(5,), rows=10)


def few_non_centred_groups(rng):
    return few_groups(rng, centred=False)


def student_groups(rng):
    return with_tails(few_groups(rng), 4, slice(2, 7))


def laplace_groups(rng):
    return with_tails(few_non_centred_groups(rng), LAPLACE, slice(2, 7))


def laplace_slopes(rng, size=3, rows=6, freedom=LAPLACE):
    x = rng.normal(size=(rows, size)) * np.sqrt(3 / size)
    plain = Joint(
        regression(x, 0.0),
        lambda rng: rng.normal(size=size),
        lambda state, rng: rng.binomial(1, expit(x @ state)),
    )
    return with_tails(plain, freedom, slice(0, size))


def separated_student(rng):
    """One row is always separated."""
    return laplace_slopes(rng, size=2, rows=1, freedom=5.0)


def wide_laplace_slopes(rng):
    return laplace_slopes(rng, 20)


def student_local_scales(rng):
    return with_tails(few_centred_local_scales(rng), 5, slice(0, 4))


def student_about_a_parameter(rng):
    return with_tails(scale_and_parameter(rng), 5, slice(0, 3), lambda state: np.exp(state[4]))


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


def sparse_design(rng, rows=14, size=14):
    """Three full columns with a large mean, a copy, a complement, an empty one, and sparse ones."""
    x = np.zeros((rows, size))
    x[:, :3] = 1 + 0.4 * rng.normal(size=(rows, 3))
    for j in range(3, size):
        x[rng.choice(rows, 3, replace=False), j] = 1
    x[:, 4], x[:, 1], x[:, -1] = x[:, 3], 1 - x[:, 3], 0
    return 0.5 * x


def sparse_shrinkage(rng, is_poisson=False, is_binary=False, chance=0.4):
    """An intercept, and for each column a coefficient times a local scale or an indicator."""
    x = sparse_design(rng) * (0.5 if is_poisson else 2)
    (rows, size), own = x.shape, np.arange(x.shape[1])
    everything = np.arange(size + 1)
    effects = effects_of(
        np.arange(2 * size + 1), np.r_[everything, own], np.r_[0 * everything, 1 + own]
    )
    predictor = dense(np.column_stack([np.ones(rows), x]), size)
    likelihood = poisson_rows(predictor) if is_poisson else binomial(predictor, trials=2)

    def values(t):
        return [1, t, logit(chance) * t] if is_binary else [1, exp(t), scale_prior(t)]

    indices = size + 1 + own
    local = LocalScales(indices, np.concatenate([[NO_OWNER], own, own]), is_binary)
    theta, prior = (
        values_of(values, indices, size, FormulaFunction),
        (normal(own), normal([size], 0.3)),
    )
    system = System(slice(0, size + 1), effects, (likelihood,), prior, theta, NO_SCALES, (local,))

    def draw_prior(rng):
        scales = rng.random(size) < chance if is_binary else rng.normal(0, SCALE_SD, size)
        return np.r_[rng.normal(size=size), rng.normal(0.3), scales]

    def simulate(state, rng):
        scales = state[indices] if is_binary else np.exp(state[indices])
        eta = state[size] + x @ (scales * state[:size])
        return rng.poisson(np.exp(eta)) if is_poisson else rng.binomial(2, expit(eta))

    sizes = {"z": size, "intercept": 1, "local": size}
    return Joint(problem_of(sizes, system), draw_prior, simulate)


def sparse_selection(rng):
    return sparse_shrinkage(rng, is_binary=True)


def poisson_shrinkage(rng):
    return sparse_shrinkage(rng, is_poisson=True)


def poisson_selection(rng):
    return sparse_shrinkage(rng, is_poisson=True, is_binary=True)


def sparse_regression(rng):
    x = np.column_stack([np.ones(14), 2 * sparse_design(rng)])
    return Joint(
        regression(x, 0.0, 2, 0.2, 0.8),
        lambda rng: rng.normal(0.2, 0.8, x.shape[1]),
        lambda state, rng: rng.binomial(2, expit(x @ state)),
    )


def discriminations(rng, dense_parameters=2):
    """Each item's log discrimination multiplies the abilities in that item's own rows."""
    person, item, own = np.repeat(np.arange(3), 2), np.tile(np.arange(2), 3), np.arange(3)
    effects = effects_of(np.arange(9), np.append(own, person), np.append(0 * own, 1 + item))
    theta = values_of(lambda t: [1, exp(t), scale_prior(t)], [3, 4], 2, FormulaFunction)
    rows, prior = (binomial(dense(np.eye(6), 3), trials=3),), (normal(own, 0.5),)
    roles = {"parameters": np.array([3, 4]), "dense_parameters": dense_parameters}
    system = System(slice(0, 3), effects, rows, prior, theta, NO_SCALES, **roles)
    return Joint(
        problem_of({"ability": 3, "log": 2}, system),
        lambda rng: np.append(rng.normal(0.5, 1, 3), rng.normal(0, SCALE_SD, 2)),
        lambda state, rng: rng.binomial(3, expit(state[person] * np.exp(state[3 + item]))),
    )


def diagonal_discriminations(rng):
    return discriminations(rng, dense_parameters=0)


def many_abilities(rng, people=6):
    """The same with an intercept, and with enough people to move as groups."""
    person, item = np.tile(np.arange(people), 2), np.repeat(np.arange(2), people)
    own, cells = np.arange(people + 1), np.arange(2 * people)
    factors, value = np.append(own, person), np.append(0 * own, 1 + item)
    effects, logs = effects_of(np.arange(len(value)), factors, value), people + np.array([1, 2])
    theta = values_of(lambda t: [1, exp(t), scale_prior(t)], logs, 2, FormulaFunction)
    intercept = dense(np.ones((len(cells), 1)), people).dense
    logit = Affine(np.zeros(len(cells)), intercept, indicators([len(own) + cells], effects.size))
    parts = effects, (binomial(logit, trials=2),), (normal(own, 0.3),), theta
    system = System(slice(0, len(own)), *parts, NO_SCALES, (), logs, 2)
    return Joint(
        problem_of({"ability": people, "intercept": 1, "log": 2}, system),
        lambda rng: np.append(rng.normal(0.3, 1, len(own)), rng.normal(0, SCALE_SD, 2)),
        lambda x, rng: rng.binomial(2, expit(x[people] + x[person] * np.exp(x[logs[item]]))),
    )


def no_coefficients(rng, rows=5):
    """Three positive slopes, of which the first two are dense parameters."""
    x, own = rng.normal(size=(rows, 3)), np.arange(3)
    theta = values_of(lambda t: [1, exp(t), scale_prior(t)], own, 3, FormulaFunction)
    effects, likelihood = effects_of(own, NO_COEFFICIENT, 1 + own), binomial(dense(x), trials=3)
    system = System(slice(0, 0), effects, (likelihood,), (), theta, NO_SCALES, (), own, 2)
    return Joint(
        problem_of({"log": 3}, system),
        lambda rng: rng.normal(0, SCALE_SD, 3),
        lambda state, rng: rng.binomial(3, expit(x @ np.exp(state))),
    )


def scale_and_parameter(rng):
    """Three effects about a positive mean, which is a parameter, with a scale for their spread."""
    own = np.arange(3)

    def values(theta):
        scale, mean = take(theta, [0]), take(theta, [1])
        return [1, exp(-2 * scale), exp(mean), scale_prior(theta), -3 * scale]

    effects = effects_of(np.arange(4), [*own, NO_COEFFICIENT], [0, 0, 0, 2])
    residual = dense(np.column_stack([np.eye(3), -np.ones(3)]))
    gaussian = (GaussianRows("u", residual, np.ones(3), np.ones(3, int)),)
    theta, rows = values_of(values, [3, 4], 3, FormulaFunction), binomial(dense(np.eye(3)), 0, 3)
    system = System(slice(0, 3), effects, (rows,), gaussian, theta, own[:1] + 3, (), own[:1] + 4, 1)

    def prior(rng):
        theta = rng.normal(0, SCALE_SD, 2)
        return np.append(rng.normal(np.exp(theta[1]), np.exp(theta[0]), 3), theta)

    return Joint(
        problem_of({"u": 3, "scale": 1, "mean": 1}, system),
        prior,
        lambda state, rng: rng.binomial(3, expit(state[:3])),
    )


def funnel(rng, size=6):
    """An intercept, and effects that are parameters, whose spread another parameter sets."""
    own = np.arange(size)

    def values(theta):
        scale, effects = take(theta, [0]), take(theta, 1 + own)
        return [1, effects, scale_prior(scale), -0.5 * effects * effects * exp(-2 * scale) - scale]

    effects = effects_of(np.arange(1 + size), [0, *size * [NO_COEFFICIENT]], np.arange(1 + size))
    parameters = 1 + np.arange(1 + size)
    theta = values_of(values, parameters, 1 + size, FormulaFunction)
    rows = (binomial(dense(np.column_stack([np.ones(size), np.eye(size)])), trials=2),)
    roles = (NO_SCALES, (), parameters, 1 + size)
    system = System(slice(0, 1), effects, rows, (normal([0]),), theta, *roles)

    def prior(rng):
        scale = rng.normal(0, SCALE_SD)
        return np.array([rng.normal(), scale, *rng.normal(0, np.exp(scale), size)])

    return Joint(
        problem_of({"intercept": 1, "scale": 1, "u": size}, system),
        prior,
        lambda state, rng: rng.binomial(2, expit(state[0] + state[2:])),
    )


def poisson_rows(log_mean):
    return LikelihoodRows("counts", POISSON, (log_mean,), (Affine(np.ones(len(log_mean))),) * 2)


def poisson(rng, rows=4):
    x, prior = rng.normal(size=(rows, 3)) / 2, (normal(range(3), 0.3),)
    system = System(slice(0, 3), identity(3), (poisson_rows(dense(x)),), prior, None, NO_SCALES)
    return Joint(
        problem_of({"beta": 3}, system),
        lambda rng: rng.normal(0.3, 1, 3),
        lambda state, rng: rng.poisson(np.exp(x @ state)),
    )


def beside_poisson(rng, rows=4):
    """The last of three coefficients is also in rows without ω, so the sweep cannot draw it."""
    x, w = rng.normal(size=(rows, 3)), rng.normal(size=(rows, 1)) / 2
    likelihoods = (binomial(dense(x), trials=2), poisson_rows(dense(w, 2)))
    system = System(slice(0, 3), identity(3), likelihoods, (normal(range(3)),), None, NO_SCALES)
    return Joint(
        problem_of({"beta": 3}, system),
        lambda rng: rng.normal(size=3),
        lambda state, rng: [rng.binomial(2, expit(x @ state)), rng.poisson(np.exp(w @ state[2:]))],
    )


def spike_and_slab(rng, is_local=False, rows=6, size=3, chance=0.35):
    """Each coefficient is multiplied by an indicator. The columns are correlated."""
    x, own = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1)), np.arange(size)
    effects = effects_of(np.arange(2 * size), np.tile(own, 2), np.append(0 * own, 1 + own))
    theta = values_of(lambda t: [1, t, logit(chance) * t], size + own, size, FormulaFunction)
    local = LocalScales(size + own, np.concatenate([[NO_OWNER], own, own]), is_binary=True)
    roles = {"local_scales": (local,)} if is_local else {"indicators": size + own}
    rows, prior = (binomial(dense(x, size), trials=2),), (normal(own),)
    system = System(slice(0, size), effects, rows, prior, theta, NO_SCALES, **roles)
    return Joint(
        problem_of({"beta": size, "included": size}, system),
        lambda rng: np.append(rng.normal(size=size), rng.random(size) < chance),
        lambda state, rng: rng.binomial(2, expit(x @ (state[:size] * state[size:]))),
    )


def local_spike_and_slab(rng):
    return spike_and_slab(rng, is_local=True)


def negative_binomial(rng, rows=4, by_gradients=False):
    """The counts are a variable of the state that we only read, as imputed ones would be."""
    x, own = np.column_stack([np.ones(rows), rng.normal(size=rows)]), np.arange(rows)

    def values(theta):
        log_alpha, counts = take(theta, [0]), take(theta, 1 + own)
        alpha = exp(log_alpha)
        terms = scatter(log_gamma(counts + alpha) - log_gamma(alpha), 0 * own, 1)
        return [1, alpha, -log_alpha, counts, terms + scale_prior(log_alpha)]

    def of_effects(*columns):
        return Affine(np.zeros(rows), sparse=indicators(np.broadcast_arrays(*columns), 4 + rows))

    # After the coefficients, the effects are α, −log α and the counts.
    factors, value = [0, 1] + (2 + rows) * [NO_COEFFICIENT], [0, *range(3 + rows)]
    effects = effects_of(np.arange(4 + rows), factors, value)
    givens = (of_effects(4 + own), of_effects(4 + own, 2), of_effects(0 * own + 3))
    likelihood = LikelihoodRows("y", Logit(), (dense(x),), givens)
    theta, alpha = values_of(values, 2 + np.arange(1 + rows), 1, FormulaFunction), np.array([2])
    roles = (NO_SCALES, (), alpha, 1) if by_gradients else (alpha,)
    system = System(slice(0, 2), effects, (likelihood,), (normal([0, 1], 0.4, 0.6),), theta, *roles)

    def simulate(state, rng):
        alpha = np.exp(state[2])
        state[3:] = rng.negative_binomial(alpha, alpha / (alpha + np.exp(x @ state[:2])))
        return state[3:].copy()

    return Joint(
        problem_of({"beta": 2, "alpha": 1, "y": rows}, system),
        lambda rng: np.concatenate([rng.normal(0.4, 0.6, 2), [rng.normal(0, SCALE_SD)], 0 * own]),
        simulate,
    )


def dispersion_parameter(rng):
    return negative_binomial(rng, by_gradients=True)


def categorical(rng, trials=1, rows=5):
    """Three classes with no reference class, under one shared scale, not centred."""
    x, own = np.column_stack([np.ones(rows), rng.normal(size=rows)]), np.arange(6)
    offsets = rng.normal(size=(3, rows))
    logits = tuple(dense(x, 6 + 2 * k, offsets[k]) for k in range(3))
    counts = np.outer([trials, 0, 0], np.ones(rows))
    effects = effects_of(np.arange(12), np.tile(own, 2), np.repeat([0, 1], 6))
    theta = values_of(lambda t: [1, np.exp(t[0]), scale_prior(t[0])], [6])
    rows_of_y = (multinomial_rows(logits, counts),)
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


def normal_outcomes(rng, rows=12):
    """An intercept and three group effects, with their scale and σ. The state ends in the data."""
    group, each = 1 + np.arange(rows) % 3, np.arange(rows)

    def values(t):
        return [1, *np.exp(-2 * t[:2]), *t[2:], scale_prior(t[:2]).sum() - 3 * t[0] - rows * t[1]]

    constants = np.full(1 + rows, NO_COEFFICIENT)
    effects = effects_of(np.arange(5 + rows), [*range(4), *constants], [0] * 4 + [2, *3 + each])
    means, outcomes = indicators([0 * each, group], 5 + rows), indicators([5 + each], 5 + rows)
    precision = Affine(np.zeros(rows), sparse=indicators([4 + 0 * each], 5 + rows))
    residual = Affine(np.zeros(rows), sparse=means - outcomes)
    likelihood = LikelihoodRows("y", NORMAL, (residual,), (precision,))
    gaussian, theta = (normal([0]), normal([1, 2, 3], value=1)), 4 + np.arange(2 + rows)
    system = System(
        slice(0, 4), effects, (likelihood,), gaussian, values_of(values, theta), theta[:2]
    )
    problem = problem_of({"a": 1, "u": 3, "scale": 2, "y": rows}, system)
    *others, data = problem.variables

    def prior(rng):
        theta = rng.normal(0, SCALE_SD, 2)
        return np.r_[rng.normal(), rng.normal(0, np.exp(theta[0]), 3), theta, np.zeros(rows)]

    def simulate(state, rng):
        state[6:] = rng.normal(state[0] + state[group], np.exp(state[5]))
        return state[6:].copy()

    return Joint(
        replace(problem, variables=(*others, replace(data, updated=False))), prior, simulate
    )


def whole_number(rng):
    """A Poisson count of mean 2 multiplies a covariate, beside an intercept."""
    x = rng.normal(size=4) / 2

    def values(held):
        n = np.floor(np.expm1(held[0]))
        return [1, n, n * np.log(2) - gammaln(n + 1) - np.log(np.log((n + 2) / (n + 1)))]

    effects, own = effects_of([0, 1], [0, NO_COEFFICIENT], [0, 1]), np.array([1])
    rows = (binomial(dense(np.column_stack([np.ones(4), x])), trials=2),)
    system = System(slice(0, 1), effects, rows, (normal([0]),), values_of(values, own), NO_SCALES)
    problem = problem_of({"a": 1, "n": 1}, replace(system, integers=own, reaches=8 * own))
    a, n = problem.variables

    def prior(rng):
        n = rng.poisson(2)
        return np.array([rng.normal(), rng.uniform(np.log(n + 1), np.log(n + 2))])

    return Joint(
        replace(problem, variables=(a, replace(n, dtype="int64", chart=Integers(0.0)))),
        prior,
        lambda state, rng: rng.binomial(2, expit(state[0] + x * np.floor(np.expm1(state[1])))),
    )
