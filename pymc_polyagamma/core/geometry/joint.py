"""Coordinates for the parameters θ and a block of coefficients β together.

The position is u = root⁻¹(θ − centre) and z = Lᵀ(β − mean) − L⁻¹·pullsᵀδ. L and the mean are the
reference's, with θ at the centre. The last term lets the coefficients' mean follow θ, to first
order. δ holds the distances from the centre of θ, and then of the `addends`: the values that are
added to a predictor. A row of `pulls` is the derivative of β's gradient along one of those, divided
by each coefficient's `reach`: the size of the values that multiply it on its way to the rows.

z is linear in β, with a slope that no move in these coordinates changes. So the Jacobian is a
constant, and any choice of these numbers is exact.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled import runs
from pymc_polyagamma.core.compiled.loops import add_multiple, clear, copy, dot, multiply
from pymc_polyagamma.core.compiled.struct import Struct, interpreted
from pymc_polyagamma.core.families.base import GIVENS_GRADIENT
from pymc_polyagamma.core.formulas.program import Function
from pymc_polyagamma.core.geometry.coordinates import SmoothCoordinates
from pymc_polyagamma.core.record import NO_COEFFICIENT, Values
from pymc_polyagamma.core.solvers.solver import Block
from pymc_polyagamma.core.systems.density import Conditional, Density
from pymc_polyagamma.core.systems.effects import EffectMap
from pymc_polyagamma.core.systems.layout import SystemLayout
from pymc_polyagamma.core.systems.values import LiveValues
from pymc_polyagamma.core.systems.workspace import Workspace

_MOST_ADDENDS = 400
_MOST_PULLS = 2e7


class ThetaGradient(Struct):
    """The gradient over θ. `weights` are the gradient over the values, from which it follows."""

    density: Density
    constant: runs.Runs
    multipliers: runs.Runs  # From the effects' slopes to the values that multiply a coefficient.
    function: Function
    weights: Vector
    weight_value: Slots  # Of each Gaussian row, before any hidden precision multiplies it.
    result: Vector

    def __init__(self, density: Density, effect_map: EffectMap, values: Values) -> None:
        self.density, self.constant = density, effect_map.constant
        self.multipliers, plain = effect_map.multipliers, np.arange(values.size)
        self.weight_value = slots(np.r_[plain, density.values.sources][density.prior.weight_value])
        self.function, size = values.function.bind_gradient(), len(values.inputs)
        self.weights, self.result = self.function.inputs[size:], self.function.outputs

    def set_weights(self) -> None:
        """Follow the density's last exact gradient."""
        density, weights = self.density, self.weights
        for k in range(len(weights)):
            weights[k] = 0.0 if k < len(weights) - len(density.values.log_terms) else 1.0
        self.constant.add_product(density.effect_gradient, density.values.numbers, weights, True)
        self.multipliers.add_product(density.effect_gradient, density.coefficients, weights, False)
        terms, weight_value = density.prior.terms, self.weight_value
        for row in range(len(terms)):
            if weight_value[row] and terms[row]:
                weights[weight_value[row]] += terms[row] / density.values.numbers[weight_value[row]]

    def pull_back(self, theta: Vector) -> bool:
        copy(theta, self.function.inputs[: len(self.result)])
        return self.function.run()


class JointCoordinates(SmoothCoordinates):
    """The first of θ have the dense `root`. Any others have only a `spread` each."""

    values: LiveValues
    theta_gradient: ThetaGradient
    frozen: Conditional
    frozen_state: Vector
    indices: Slots
    input_places: Slots
    centre: Vector
    root: Matrix
    inverse_root: Matrix
    spread: Vector
    addends: Slots
    seen_coefficient: Slots
    seen_value: Slots
    reach: Vector
    pulls: Matrix
    delta: Vector
    work: Vector

    def __init__(self, workspace: Workspace, block: Block, scales: Sequence[int]) -> None:
        layout, system, live = workspace.layout, workspace.layout.system, workspace.density
        assert system.values is not None
        self.density, self.values = live, workspace.values
        self.frozen_state = workspace.state.copy()
        self.theta_gradient = ThetaGradient(live, layout.effect_map, system.values)
        central = LiveValues(system, self.frozen_state)
        parts = (central, live.effect_map, live.prior, live.rows, layout.effects)
        density = Density(self.frozen_state, system.coefficients, *parts)
        self.frozen = Conditional(density, workspace.by_block, block, 1)

        indices = np.append(scales, system.parameters).astype(np.int64)
        dense, members = len(scales) + system.dense_parameters, len(block.members)
        order = np.argsort(system.values.inputs)
        places = order[np.searchsorted(system.values.inputs, indices, sorter=order)]
        self.indices, self.input_places = slots(indices), slots(places)
        self.position, self.work = aligned_zeros(members + len(places)), aligned_zeros(members)
        self.centre, self.delta = workspace.state[indices], np.zeros(len(places))
        self.root, self.inverse_root = np.eye(dense), np.eye(dense)
        self.spread = np.ones(len(places) - dense)
        self.moved = np.append(self.frozen.indices, indices).astype(np.int64)
        self._lay_out_pulls(layout, block)

    @interpreted
    def _lay_out_pulls(self, layout: SystemLayout, block: Block) -> None:
        system, members, dense = layout.system, len(block.members), len(self.root)
        most = int(min(_MOST_ADDENDS, _MOST_PULLS / members)) if members else 0
        entries = system.effects
        is_added = (entries.coefficient == NO_COEFFICIENT) & layout.seen_effects()[entries.effect]
        addends = np.setdiff1d(entries.value[is_added], [0])
        self.addends = slots(addends if len(addends) <= most else [])
        place = np.full(system.size + 1, -1)  # The last is for NO_COEFFICIENT.
        place[block.members] = np.arange(members)
        is_seen = (place[entries.coefficient] >= 0) & layout.seen_effects()[entries.effect]
        pairs = np.column_stack([place[entries.coefficient], entries.value])[is_seen]
        unseen = np.setdiff1d(np.arange(members), pairs[:, 0])
        pairs = np.unique(np.vstack([pairs, np.column_stack([unseen, 0 * unseen])]), axis=0)
        self.seen_coefficient, self.seen_value = slots(pairs[:, 0]), slots(pairs[:, 1])
        self.reach = np.zeros(members)
        self.pulls = np.zeros((min(dense, most) + len(self.addends), members))

    def begin(self) -> bool:
        state, indices, delta, frozen = self.values.state, self.indices, self.delta, self.frozen
        copy(state, self.frozen_state)
        for j in range(len(indices)):
            delta[j] = state[indices[j]] - self.centre[j]
            self.frozen_state[indices[j]] = self.centre[j]
        self.density.follow_state()
        if not frozen.density.values.refresh():
            return False
        if math.isnan(frozen.whiten_position()):
            return False
        reach, central = self.reach, frozen.density.values.numbers
        clear(reach)
        for e in range(len(self.seen_value)):
            reach[self.seen_coefficient[e]] += abs(central[self.seen_value[e]])
        members, dense, position = len(self.work), len(self.root), self.position
        self._shift()
        for k in range(members):
            position[k] = frozen.position[k] - self.work[k]
        for j in range(dense):
            position[members + j] = dot(self.inverse_root[j], delta, dense)
        for j in range(dense, len(indices)):
            position[members + j] = delta[j] / self.spread[j - dense]
        return True

    def _shift(self) -> None:
        """Set `work` to L⁻¹·pullsᵀδ."""
        clear(self.work)
        values, central = self.values, self.frozen.density.values.numbers
        first = len(self.pulls) - len(self.addends)
        for j in range(len(self.pulls)):
            if j < first:
                distance = values.state[self.indices[j]] - self.centre[j]
            else:
                addend = self.addends[j - first]
                distance = values.numbers[addend] - central[addend]
            add_multiple(distance, self.pulls[j], self.work, len(self.work))
        multiply(self.reach, self.work)
        self.frozen.solvers[0].factor.forward(self.work)

    def move_to(self, target: Vector) -> None:
        state, indices, delta = self.values.state, self.indices, self.delta
        members, dense = len(self.work), len(self.root)
        copy(target, self.position)
        for j in range(dense):
            delta[j] = dot(self.root[j], target[members:], dense)
        for j in range(dense, len(indices)):
            delta[j] = self.spread[j - dense] * target[members + j]
        for j in range(len(indices)):
            state[indices[j]] = self.centre[j] + delta[j]
        if self.values.refresh():
            self.place_block(target)

    def place_block(self, target: Vector) -> None:
        """Put the block at z, which `target` begins with, given θ and its values."""
        self._shift()
        add_multiple(1.0, target, self.work, len(self.work))
        self.frozen.move_to(self.work)
        copy(self.frozen.density.coefficients, self.density.coefficients)

    def evaluate(self, request: int, gradient: Vector) -> float:
        values, density, work, theta = self.values, self.density, self.work, self.theta_gradient
        log_density = density.posterior(request | GIVENS_GRADIENT)
        if not values.is_valid:
            return math.nan
        members, dense, solver = len(work), len(self.root), self.frozen.solvers[0]
        for k in range(members):
            work[k] = density.gradient[self.frozen.members[k]]
        solver.factor.forward(work)
        clear(gradient)
        copy(work, gradient[:members])
        solver.factor.backward(work)
        multiply(self.reach, work)
        theta.set_weights()
        first = len(self.pulls) - len(self.addends)
        for j in range(len(self.addends)):
            theta.weights[self.addends[j]] += dot(self.pulls[first + j], work, members)
        if not theta.pull_back(values.inputs):
            return math.nan
        slopes, places = theta.result, self.input_places
        for j in range(dense):
            slope = slopes[places[j]] + (dot(self.pulls[j], work, members) if j < first else 0.0)
            add_multiple(slope, self.root[j], gradient[members:], dense)
        for j in range(dense, len(places)):
            gradient[members + j] = self.spread[j - dense] * slopes[places[j]]
        return log_density
