"""The joint-distribution test fails when a kernel, a Jacobian or the order of steps is wrong."""

import numpy as np
import pytest

from pymc_polyagamma.core.arrays import Vector
from pymc_polyagamma.core.chains.sampler import lay_out
from pymc_polyagamma.core.compiled.loops import clear
from pymc_polyagamma.core.compiled.runs import Runs
from pymc_polyagamma.core.geometry.coordinates import Coordinates, Elements, SmoothCoordinates
from pymc_polyagamma.core.kernels.metropolis import Proposal
from pymc_polyagamma.core.record import NO_OWNER
from pymc_polyagamma.core.rows.interface import StackedLayout
from pymc_polyagamma.core.systems.workspace import Workspace
from pymc_polyagamma.core.variates.stream import Random
from tests.core import joint
from tests.core.geweke import LIMIT, largest_discrepancy, prepare
from tests.core.kernels.test_joint_distribution import (
    COLUMNS,
    GIBBS,
    GIVEN_OMEGA,
    HMC,
    LOCAL,
    NUTS,
    SHRINKAGE,
    WITHOUT_OMEGA,
    with_rare_steps,
)
from tests.core.records import step_named


class WithoutJacobian(Coordinates):
    inner: Coordinates

    def __init__(self, inner):
        self.inner, self.density, self.position = inner, inner.density, inner.position

    def begin(self) -> bool:
        return self.inner.begin()

    def move_to(self, target: Vector) -> None:
        self.inner.move_to(target)

    def log_density(self) -> float:
        return self.inner.log_density() - self.inner.log_jacobian

    def keep(self) -> None:
        self.inner.keep()

    def go_back(self) -> None:
        self.inner.go_back()


class WithoutJacobians(Elements):
    """For elements that are logs of scales, so that each has the log Jacobian −θ."""

    inner: Elements

    def __init__(self, inner):
        self.inner, self.density, self.indices = inner, inner.density, inner.indices

    def evaluate(self, terms: Vector) -> None:
        self.inner.evaluate(terms)
        for j in range(len(terms)):
            terms[j] += self.density.state[self.indices[j]]

    def settle(self, accepted: Vector) -> None:
        self.inner.settle(accepted)


class Contracting(SmoothCoordinates):
    """Each step of a trajectory loses some volume."""

    inner: SmoothCoordinates

    def __init__(self, inner):
        self.inner, self.density, self.position = inner, inner.density, inner.position

    def begin(self) -> bool:
        return self.inner.begin()

    def move_to(self, target: Vector) -> None:
        for j in range(len(target)):
            target[j] *= 0.9
        self.inner.move_to(target)

    def evaluate(self, request: int, gradient: Vector) -> float:
        return self.inner.evaluate(request, gradient)


class WithoutHastings(Proposal):
    inner: Proposal

    def __init__(self, inner):
        self.inner, self.step_sizes = inner, inner.step_sizes

    def propose(self, old: Vector, new: Vector, hastings: Vector, random: Random) -> None:
        self.inner.propose(old, new, hastings, random)
        clear(hastings)


@pytest.mark.parametrize(
    ("build", "names", "rare", "name", "part", "wrong"),
    [
        (joint.centred, WITHOUT_OMEGA, set(), "scales", "coordinates", WithoutJacobian),
        (joint.centred, GIVEN_OMEGA, set(), "scales given omega", "coordinates", WithoutJacobian),
        (
            joint.few_centred_local_scales,
            SHRINKAGE,
            set(),
            "stretch",
            "coordinates",
            WithoutJacobian,
        ),
        (joint.funnel, {"funnel"}, NUTS, "funnel", "coordinates", WithoutJacobian),
        (
            joint.local_scales_about_a_mean,
            LOCAL,
            set(),
            "local scales",
            "elements",
            WithoutJacobians,
        ),
        (joint.poisson, HMC, set(), "HMC", "coordinates", Contracting),
        (joint.poisson, NUTS, set(), "NUTS", "coordinates", Contracting),
        (joint.centred, GIVEN_OMEGA, set(), "scales given omega", "proposal", WithoutHastings),
        (joint.few_groups, {"groups"}, GIVEN_OMEGA, "groups", "proposal", WithoutHastings),
        (joint.whole_number, {*HMC, "integers"}, set(), "integers", "proposal", WithoutHastings),
        (joint.whole_number, {"ridge"}, set(), "ridge", "proposal", WithoutHastings),
    ],
)
def test_a_wrong_jacobian_or_hastings_ratio(build, names, rare, name, part, wrong):
    model, chain = with_rare_steps(build, names, rare)
    kernel = step_named(chain, name).kernel
    setattr(kernel, part, wrong(getattr(kernel, part)))
    assert largest_discrepancy(model, chain, stretch=20) > LIMIT


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (joint.diagonal_discriminations, NUTS),
        (joint.discriminations, HMC),
        (joint.student_groups, {*GIBBS, "scales without precisions"}),
        (joint.normal_outcomes, {*GIBBS, "scales"}),
        (joint.not_known_to_be_concave, {*GIBBS, "held coefficients"}),
        (joint.spike_and_slab, {*GIBBS, "indicators given omega"}),
        (joint.spike_and_slab, {*HMC, "indicators"}),
    ],
)
def test_too_little_weight_on_the_log_terms(build, names):
    model, chain = prepare(build, names)
    chain.workspaces[0].values.ones[:] = 0.5
    assert largest_discrepancy(model, chain) > LIMIT


@pytest.mark.parametrize("names", [GIBBS, HMC])
def test_a_prior_precision_that_is_a_fifth_too_large(names):
    model, chain = prepare(joint.bernoulli, names)
    chain.workspaces[0].layout.prior.weights.factor[:] *= 1.2
    assert largest_discrepancy(model, chain) > LIMIT


def test_a_shifted_kappa():
    model, chain = prepare(joint.bernoulli, GIBBS)
    assert largest_discrepancy(model, chain, corrupt=lambda outcomes: outcomes + 0.05) > LIMIT


def test_a_stale_omega():
    model, chain = prepare(joint.centred)
    step_named(chain, "omega").frequency = 1 / 3
    assert largest_discrepancy(model, chain) > LIMIT


def test_hidden_precisions_with_the_wrong_tails():
    model, chain = prepare(joint.laplace_slopes, GIBBS)
    step_named(chain, "precisions").kernel.density.prior.freedom = np.full(3, 6.0)
    assert largest_discrepancy(model, chain) > LIMIT


def test_shrinkage_that_doubles_the_effects():
    model, chain = prepare(joint.local_scales, SHRINKAGE)
    step_named(chain, "shrinkage").kernel.elements.scale[:] *= 2
    assert largest_discrepancy(model, chain) > LIMIT


def test_columns_that_overrate_the_intercepts_prior():
    model, chain = prepare(joint.sparse_regression, COLUMNS, route="columns")
    step_named(chain, "columns").kernel.slopes.prior.factor[:] *= 3
    assert largest_discrepancy(model, chain) > LIMIT


def test_columns_that_misjudge_their_effects():
    model, chain = prepare(joint.sparse_regression, COLUMNS, route="columns")
    step_named(chain, "columns").kernel.scale[:] = 1.3
    assert largest_discrepancy(model, chain) > LIMIT


def test_binary_scales_that_forget_their_prior_odds():
    model, chain = prepare(joint.local_spike_and_slab, {"shrinkage"})
    step_named(chain, "shrinkage").kernel.elements.value_owner[-1] = NO_OWNER
    assert largest_discrepancy(model, chain) > LIMIT


def test_groups_that_take_their_neighbours_rows():
    model, chain = with_rare_steps(joint.few_non_centred_groups, {"groups"}, GIVEN_OMEGA)
    groups = step_named(chain, "groups").kernel.elements
    marks = groups.effects
    groups.effects = Runs(marks.row, np.roll(marks.column, 1), marks.value, marks.factor)
    assert largest_discrepancy(model, chain) > LIMIT


def test_exchanges_that_see_stale_outcomes():
    model, chain = prepare(joint.local_scales, {"exchange", *SHRINKAGE}, route="columns")
    stale = Workspace(lay_out(model.problem, route="columns")[0], chain.state).density
    kernel = step_named(chain, "exchange").kernel
    stale.values, kernel.density = kernel.density.values, stale
    assert largest_discrepancy(model, chain) > LIMIT


def test_a_gibbs_draw_that_ignores_the_rows_without_omega(monkeypatch):
    nothing = property(lambda layout: [], lambda layout, effects: None)
    monkeypatch.setattr(StackedLayout, "unswept_effects", nothing, raising=False)
    assert largest_discrepancy(*with_rare_steps(joint.beside_poisson, GIBBS, NUTS)) > LIMIT
