"""Each step alone or nearly so, and all of a model's steps together, against the joint law."""

import ast
import inspect

import numpy as np
import pytest

from pymc_polyagamma.core.chains import recipe
from pymc_polyagamma.core.families.base import SINGLE_PRECISION
from pymc_polyagamma.core.geometry import probing
from pymc_polyagamma.core.kernels.kernel import Kernel
from pymc_polyagamma.core.kernels.metropolis import Proposal
from pymc_polyagamma.core.rows import tiling
from pymc_polyagamma.core.solvers import solver
from pymc_polyagamma.core.systems.density import Quadratic
from tests.core import joint
from tests.core.geweke import LIMIT, largest_discrepancy, prepare
from tests.core.records import step_named

GIBBS, HMC, NUTS = {"coefficients"}, {"HMC"}, {"NUTS"}
GIVEN_OMEGA, WITHOUT_OMEGA = {*GIBBS, "scales given omega"}, {*HMC, "scales"}
SHRINKAGE, LOCAL = {"shrinkage", "stretch"}, {*GIVEN_OMEGA, "local scales"}
COLUMNS = {"columns"}
SOME_STEPS = [
    (joint.bernoulli, GIBBS),
    (joint.bernoulli, HMC),
    (joint.binomials, GIBBS),
    (joint.binomials, HMC),
    (joint.wide, GIBBS),
    (joint.wide, HMC),
    (joint.centred, GIVEN_OMEGA),
    (joint.centred, WITHOUT_OMEGA),
    (joint.non_centred, GIVEN_OMEGA),
    (joint.non_centred, WITHOUT_OMEGA),
    (joint.scales_in_parts, {*GIBBS, "scales"}),
    (joint.not_known_to_be_concave, {*GIBBS, "held coefficients"}),
    (joint.local_scales, SHRINKAGE),
    (joint.local_scales, {"shrinkage", "scales given omega"}),
    (joint.centred_local_scales, SHRINKAGE),
    (joint.few_local_scales, SHRINKAGE),
    (joint.few_centred_local_scales, SHRINKAGE),
    (joint.local_scales_about_a_mean, LOCAL),
    (joint.centred_local_scales_about_a_mean, LOCAL),
    (joint.negative_binomial, {*GIBBS, "scales"}),
    (joint.negative_binomial, WITHOUT_OMEGA),
    (joint.categorical, {*GIBBS, "scales"}),
    (joint.categorical, WITHOUT_OMEGA),
    (joint.laplace_slopes, GIBBS),
    (joint.wide_laplace_slopes, GIBBS),
    (joint.separated_student, {*GIBBS, "tail"}),
    (joint.student_groups, GIVEN_OMEGA),
    (joint.student_groups, {*GIBBS, "scales without precisions"}),
    (joint.laplace_groups, WITHOUT_OMEGA),
    (joint.student_groups, {*NUTS, "scales"}),
    (joint.student_local_scales, SHRINKAGE),
    (joint.student_about_a_parameter, {*NUTS, "scales"}),
    (joint.poisson, HMC),
    (joint.poisson, NUTS),
    (joint.discriminations, HMC),
    (joint.diagonal_discriminations, NUTS),
    (joint.no_coefficients, NUTS),
    (joint.dispersion_parameter, NUTS),
    (joint.spike_and_slab, {*GIBBS, "indicators given omega"}),
    (joint.spike_and_slab, {*HMC, "indicators"}),
    (joint.local_spike_and_slab, {"shrinkage"}),
    (joint.normal_outcomes, {*GIBBS, "scales"}),
    (joint.whole_number, {*GIBBS, "integers given omega"}),
    (joint.whole_number, {*HMC, "integers"}),
    (joint.whole_number, {"ridge"}),
]
STEPS_BY_COLUMN = [
    (joint.sparse_regression, COLUMNS),
    (joint.wide_laplace_slopes, COLUMNS),
    (joint.centred, {*COLUMNS, "scales"}),
    (joint.non_centred, WITHOUT_OMEGA),
    (joint.negative_binomial, {*COLUMNS, "scales"}),
    (joint.multinomial, {*COLUMNS, "scales"}),
    (joint.local_scales, SHRINKAGE),
    (joint.centred_local_scales, {"exchange", *SHRINKAGE}),
    (joint.sparse_shrinkage, {*COLUMNS, "shrinkage"}),
    (joint.sparse_shrinkage, {"exchange", "shrinkage"}),
    (joint.sparse_selection, {"exchange", "shrinkage"}),
    (joint.discriminations, NUTS),
    (joint.normal_outcomes, {*COLUMNS, "scales"}),
]
ALL_STEPS_BY_COLUMN = [
    joint.normal_mean,
    joint.sparse_shrinkage,
    joint.poisson_shrinkage,
    joint.bilinear,
]
ALL_STEPS = [
    *(joint.normal_mean, joint.sparse_groups, joint.gaussian_process, joint.multinomial),
    *(joint.bilinear, joint.centred_local_scales, joint.centred_local_scales_about_a_mean),
    *(joint.student_groups, joint.spike_and_slab, joint.scale_and_parameter, joint.funnel),
    *(joint.not_known_to_be_concave, joint.separated_student, joint.whole_number),
]
# The steps of the last set are taken rarely, or they would mend whatever the others broke.
WITH_RARE_STEPS = [
    (joint.funnel, {"funnel"}, NUTS),
    (joint.beside_poisson, GIBBS, NUTS),
    (joint.few_groups, {"groups"}, GIVEN_OMEGA),
    (joint.few_non_centred_groups, {"groups"}, GIVEN_OMEGA),
    (joint.student_groups, {"groups"}, GIVEN_OMEGA),
]


def with_rare_steps(build, names, rare, route="blocks"):
    model, chain = prepare(build, names | rare, route=route)
    for name in rare:
        step_named(chain, name).frequency = 1 / 6
    return model, chain


@pytest.mark.parametrize(("build", "names"), SOME_STEPS)
def test_some_steps(build, names):
    assert largest_discrepancy(*prepare(build, names, route="blocks")) < LIMIT


@pytest.mark.parametrize(("build", "names"), STEPS_BY_COLUMN)
def test_some_steps_by_column(build, names):
    assert largest_discrepancy(*prepare(build, names, route="columns")) < LIMIT


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (joint.wide, GIBBS),
        (joint.poisson, NUTS),
        (joint.centred, WITHOUT_OMEGA),
        (joint.non_centred, WITHOUT_OMEGA),
    ],
)
def test_some_steps_through_a_matrix_of_rows(build, names):
    assert largest_discrepancy(*prepare(build, names, route="rows")) < LIMIT


def test_a_matrix_of_rows_that_is_not_the_designs():
    model, chain = prepare(joint.wide, GIBBS, route="rows")
    chain.workspaces[0].layout.reference_blocks[0].root[:] *= 1.5
    assert largest_discrepancy(model, chain) > LIMIT


@pytest.mark.parametrize("names", [HMC, NUTS])
def test_any_low_rank_metric_unless_its_inverse_is_wrong(names):
    model, chain = prepare(joint.poisson, names, route="columns")
    coordinates = step_named(chain, *names).kernel.coordinates
    coordinates.directions = np.array([[0.6, 0.8, 0.0], [0.0, 0.6, -0.8]])
    coordinates.spreads, coordinates.spread = np.array([0.5, 1.6]), 0.8
    assert largest_discrepancy(model, chain) < LIMIT
    coordinates.directions[1] *= 1.5
    coordinates.spreads[1] = 0.7
    assert largest_discrepancy(model, chain) > LIMIT


@pytest.mark.parametrize(
    ("build", "others", "share"),
    [(joint.poisson_shrinkage, set(), 0.3), (joint.poisson_selection, {"exchange"}, 1.0)],
)
def test_a_surrogate_unless_the_test_corrects_for_another(build, others, share):
    model, chain = with_rare_steps(build, {"shrinkage", *others}, NUTS, route="columns")
    step = step_named(chain, "shrinkage")
    step.kernel.step_sizes[:], step.frequency = share, 3
    assert largest_discrepancy(model, chain) < LIMIT
    layout = chain.workspaces[0].layout
    step.kernel.surrogate = Quadratic(layout.rows.curvature_pattern, layout.effects)
    assert largest_discrepancy(model, chain, stretch=20) > LIMIT


@pytest.mark.parametrize(("build", "names", "rare"), WITH_RARE_STEPS)
def test_steps_that_need_others(build, names, rare):
    assert largest_discrepancy(*with_rare_steps(build, names, rare)) < LIMIT


ALL_ROUTES = [(x, "blocks") for x in ALL_STEPS] + [(x, "columns") for x in ALL_STEPS_BY_COLUMN]


@pytest.mark.parametrize(("build", "route"), ALL_ROUTES)
def test_all_steps_together(build, route):
    model, chain = prepare(build, route=route)
    assert largest_discrepancy(model, chain) < LIMIT
    assert all(step.moves for step in chain.transition.steps)


def leaves(base):
    """Return the package's classes below `base` that have none below them."""
    own = [x for x in base.__subclasses__() if x.__module__.startswith("pymc_polyagamma")]
    return set().union(*map(leaves, own)) or {base}


def test_those_models_have_every_step_kernel_and_proposal():
    chains = [prepare(build, route=route)[1] for build, route in ALL_ROUTES]
    steps = [step for chain in chains for step in chain.transition.steps]
    assert {type(step.kernel) for step in steps} == leaves(Kernel)
    calls = [x for x in ast.walk(ast.parse(inspect.getsource(recipe))) if isinstance(x, ast.Call)]
    makers = ("Step", "self._metropolis", "self._elementwise")
    firsts = [call.args[0] for call in calls if ast.unparse(call.func) in makers]
    names = {first.value for first in firsts if isinstance(first, ast.Constant)}
    assert {"HMC", "stretch", "shrinkage"} <= names <= {step.name for step in steps}
    steps += prepare(joint.local_spike_and_slab)[1].transition.steps
    proposals = {type(step.kernel.proposal) for step in steps if hasattr(step.kernel, "proposal")}
    assert proposals == leaves(Proposal)


def test_rare_draws_of_omega():
    model, chain = prepare(joint.centred)
    chain.transition.omega_period = 3
    assert largest_discrepancy(model, chain) < LIMIT


@pytest.mark.parametrize(
    ("build", "route"),
    [
        (joint.bernoulli, "blocks"),
        (joint.centred, "blocks"),
        (joint.centred, "columns"),
        (joint.normal_mean, "columns"),
    ],
)
def test_the_published_sampler(build, route):
    assert largest_discrepancy(*prepare(build, route=route, boost=False)) < LIMIT


@pytest.mark.parametrize("build", [joint.centred, joint.non_centred])
def test_the_stretch_for_separated_data(build, monkeypatch):
    monkeypatch.setattr(probing, "_separate", lambda workspace: True)
    model, chain = prepare(build, {*COLUMNS, "stretch"}, route="columns")
    assert len(step_named(chain, "stretch").kernel.coordinates.value)  # The intercept follows.
    assert largest_discrepancy(model, chain) < LIMIT
    assert largest_discrepancy(*prepare(build, {*GIBBS, "stretch"})) < LIMIT


@pytest.mark.parametrize("names", [GIVEN_OMEGA, WITHOUT_OMEGA])
def test_a_block_for_each_crossed_factor(names, monkeypatch):
    monkeypatch.setattr(solver, "_OPERATIONS_PER_ENTRY", 0)
    model, chain = prepare(joint.crossed, names)
    assert len(chain.workspaces[0].blocks) == 2
    assert largest_discrepancy(model, chain) < LIMIT


def test_inner_gradients_may_be_wrong_but_not_the_ends(monkeypatch):
    monkeypatch.setattr(tiling, "_SINGLE_COLUMNS", 0)
    monkeypatch.setattr(tiling, "_SINGLE_SIZES", range(1000))
    model, chain = prepare(joint.bernoulli, HMC)
    kernel, rows = step_named(chain, "HMC").kernel, chain.workspaces[0].layout.rows
    assert kernel.inner_request & SINGLE_PRECISION
    kernel.step_sizes[:] = 0.4
    rows.singles[0] *= 0.7
    assert largest_discrepancy(model, chain) < LIMIT
    rows.tilings[0].dense[:] = rows.singles[0]
    assert largest_discrepancy(model, chain) > LIMIT


@pytest.mark.parametrize(
    ("build", "rows"), [(joint.no_coefficients, 5), (joint.discriminations, 6)]
)
def test_joint_proposals_unless_they_underweight_the_log_terms(build, rows):
    model, chain = prepare(build, {"joint"}, outcomes=np.full(rows, 1.5))
    step_named(chain, "joint").frequency = 8
    # Alone, and tuned on other data, they can stick. So the chain often starts from an exact draw.
    assert largest_discrepancy(model, chain, stretch=20) < LIMIT
    chain.workspaces[0].values.ones[:] = 0.6
    assert largest_discrepancy(model, chain, stretch=20) > LIMIT


def test_a_mild_scale_among_the_parameters(monkeypatch):
    monkeypatch.setattr(probing, "_MILD", np.inf)
    assert largest_discrepancy(*prepare(joint.scale_and_parameter, NUTS)) < LIMIT


@pytest.mark.parametrize("name", ["HMC", "NUTS"])
def test_trajectories_beside_groups_unless_the_log_terms_are_off(name):
    model, chain = prepare(joint.many_abilities, {name, "groups"}, outcomes=np.ones(12))
    assert largest_discrepancy(model, chain) < LIMIT
    chain.workspaces[0].values.ones[:] = 0.8
    assert largest_discrepancy(model, chain) > LIMIT
