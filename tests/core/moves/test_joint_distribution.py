"""Geweke's (2004) test: alternating a transition with fresh data must preserve the joint law."""

import numpy as np
import pytest
from pymc_polyagamma.core.moves.boost import Boost

from pymc_polyagamma.core.moves.gibbs import Augment, Redraw
from pymc_polyagamma.core.moves.local import LocalMove
from pymc_polyagamma.core.moves.scales import ScaleMove
from pymc_polyagamma.core.moves.shrinkage import ShrinkageMove, StretchMove
from pymc_polyagamma.core.solvers import blocking
from pymc_polyagamma.core.solvers.wide import WideBlock
from tests.core import joint
from tests.core.records import batch_error, start_chain, tune

ITERATIONS = 12_000
# Up to 130 statistics in a test, each with about the tails of a t on 39 degrees of freedom.
LIMIT = 5.0

GIBBS, BOOST, LOCAL = {Redraw}, {Boost}, {Redraw, LocalMove, "given omega"}
GIVEN_OMEGA, WITHOUT_OMEGA = {Redraw, "given omega"}, {Boost, "without omega"}
SHRINKAGE = {ShrinkageMove, StretchMove}
EVERYTHING = {Redraw, Boost, LocalMove, *SHRINKAGE, "given omega", "without omega"}
WIDE = (joint.wide, joint.local_scales, joint.centred_local_scales, joint.local_scales_about_a_mean)


def kind(move):
    if isinstance(move, ScaleMove):
        return "without omega" if move.is_marginal else "given omega"
    return LocalMove if isinstance(move, LocalMove) else type(move)


def prepare(build, moves, boost=True):
    """Tune a chain on arbitrary data, which must not matter, and keep only some of its moves."""
    model = build(np.random.default_rng(1))
    chain = tune(start_chain(model.problem, boost=boost)[1])
    chain.transition.sweeps = 1
    for move in chain.transition.moves:
        move.repeats = int(isinstance(move, Augment) or kind(move) in moves)
    return model, chain


def observe(chain, outcomes):
    """Put new outcomes in place of the old, which spares laying the rows out again."""
    outcomes = np.atleast_2d(outcomes)
    for workspace in chain.workspaces:
        if workspace.layout.rows.fixed_counts:
            workspace.layout.rows.counts.constant[0, : len(outcomes), : outcomes.shape[1]] = (
                outcomes
            )


def statistics(model, states, outcomes, rng):
    outcomes = np.reshape(outcomes, (len(states), -1))
    bounded, first = np.tanh(states), np.tanh(outcomes[:, :1] - 0.5)
    squares = np.log1p(states**2)
    with_last = squares[:, :-1].mean(1, keepdims=True) * bounded[:, -1:]
    # A move that fits the data too well or too badly can leave the prior's moments as they were.
    replicates = np.reshape([model.simulate(state, rng) for state in states.copy()], outcomes.shape)
    misfit = np.log1p((replicates - outcomes) ** 2).mean(1)
    return np.column_stack([bounded, squares, bounded * first, squares.mean(1), with_last, misfit])


def largest_discrepancy(model, chain, corrupt=lambda outcomes: outcomes):
    rng = np.random.default_rng(2)
    exact = np.array([model.prior(rng) for _ in range(ITERATIONS)])
    expected = statistics(model, exact, [model.simulate(state, rng) for state in exact], rng)
    chain.state[:] = exact[0]
    states, stats, outcomes = np.empty_like(exact), np.empty((1, len(chain.stat_names))), []
    for k in range(ITERATIONS):
        outcomes.append(model.simulate(chain.state, rng))
        observe(chain, corrupt(outcomes[-1]))
        chain.run(states[k : k + 1], stats)
    assert np.all(np.ptp(states, axis=0) > 0)
    found = statistics(model, states, outcomes, rng)
    error = np.hypot(batch_error(found), batch_error(expected))
    return np.max(np.abs(found.mean(0) - expected.mean(0)) / error)


@pytest.mark.parametrize(
    ("build", "moves"),
    [
        (joint.bernoulli, GIBBS),
        (joint.bernoulli, BOOST),
        (joint.binomials, GIBBS),
        (joint.binomials, BOOST),
        (joint.normal_mean, EVERYTHING),
        (joint.wide, GIBBS),
        (joint.wide, BOOST),
        (joint.centred, GIVEN_OMEGA),
        (joint.centred, WITHOUT_OMEGA),
        (joint.non_centred, GIVEN_OMEGA),
        (joint.non_centred, WITHOUT_OMEGA),
        (joint.sparse_groups, EVERYTHING),
        (joint.gaussian_process, EVERYTHING),
        (joint.local_scales, SHRINKAGE),
        (joint.local_scales, {ShrinkageMove, "given omega"}),
        (joint.centred_local_scales, SHRINKAGE),
        (joint.few_local_scales, SHRINKAGE),
        (joint.few_centred_local_scales, SHRINKAGE),
        (joint.local_scales_about_a_mean, LOCAL),
        (joint.centred_local_scales_about_a_mean, LOCAL),
        (joint.centred_local_scales, EVERYTHING),
        (joint.negative_binomial, {Redraw, "without omega"}),
        (joint.discriminations, {Redraw, LocalMove}),
        (joint.negative_binomial, WITHOUT_OMEGA),
        (joint.categorical, {Redraw, "without omega"}),
        (joint.multinomial, EVERYTHING),
        (joint.categorical, WITHOUT_OMEGA),
        (joint.bilinear, EVERYTHING),
    ],
)
def test_moves_preserve_the_joint_distribution(build, moves):
    model, chain = prepare(build, moves)
    is_wide = isinstance(chain.workspaces[0].layout.reference_blocks[0], WideBlock)
    assert is_wide == (build in WIDE)
    assert moves == EVERYTHING or moves <= set(map(kind, chain.transition.moves))
    assert largest_discrepancy(model, chain) < LIMIT


@pytest.mark.parametrize("build", [joint.bernoulli, joint.centred])
def test_the_published_sampler_preserves_the_joint_distribution(build):
    assert largest_discrepancy(*prepare(build, EVERYTHING, boost=False)) < LIMIT


@pytest.mark.parametrize("moves", [GIVEN_OMEGA, WITHOUT_OMEGA])
def test_a_block_for_each_crossed_factor_preserves_the_joint_distribution(moves, monkeypatch):
    monkeypatch.setattr(blocking, "_OPERATIONS_PER_ENTRY", 0)
    model, chain = prepare(joint.crossed, moves)
    assert len(chain.workspaces[0].blocks) == 2
    assert largest_discrepancy(model, chain) < LIMIT


def test_a_prior_precision_that_is_a_fifth_too_large_is_caught():
    model, chain = prepare(joint.bernoulli, BOOST)
    chain.workspaces[0].layout.prior.weight[:] *= 1.2
    assert largest_discrepancy(model, chain) > LIMIT


def test_a_shrinkage_move_that_doubles_the_effects_is_caught():
    model, chain = prepare(joint.local_scales, SHRINKAGE)
    [move] = (move for move in chain.transition.moves if isinstance(move, ShrinkageMove))
    move.scale[:] *= 2
    assert largest_discrepancy(model, chain) > LIMIT


def test_a_shifted_kappa_is_caught():
    model, chain = prepare(joint.bernoulli, GIBBS)
    assert largest_discrepancy(model, chain, corrupt=lambda outcomes: outcomes + 0.05) > LIMIT
