"""Coordinates for a boost on the parameters θ and a block of coefficients β together.

With δ = θ − centre, the position is u = root⁻¹δ and z = Lᵀ(β − mean) − L⁻¹·pullsᵀδ. L and the mean
are the reference's, with θ at the centre and all else as it now is; row j of `pulls` says how θ_j
pulls on β. The map is linear and depends on nothing that the move changes, so any choice is exact.
"""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import add_multiple, clear, copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, method
from pymc_polyagamma.core.families.base import GIVENS_GRADIENT
from pymc_polyagamma.core.formulas.callables import Function
from pymc_polyagamma.core.moves.hamiltonian import Coordinates
from pymc_polyagamma.core.moves.move import Noise
from pymc_polyagamma.core.record import Values
from pymc_polyagamma.core.solvers.solver import Block
from pymc_polyagamma.core.systems.density import Conditional, Density
from pymc_polyagamma.core.systems.effects import EffectMap
from pymc_polyagamma.core.systems.values import LiveValues
from pymc_polyagamma.core.systems.workspace import Workspace


class ThetaGradient(Struct):
    """The gradient over the values' inputs, by the chain rule through the effects and the prior."""

    density: Density
    effect_map: EffectMap
    function: Function
    weights: Vector
    log_terms: int
    result: Vector

    def __init__(self, density: Density, effect_map: EffectMap, values: Values) -> None:
        self.density, self.effect_map, self.log_terms = density, effect_map, values.log_terms
        self.function, size = values.function.bind_gradient(), len(values.inputs)
        self.weights, self.result = self.function.inputs[size:], self.function.outputs[-size:]

    @method
    def update(self, theta: Vector) -> bool:
        """Follow the density's last exact gradient."""
        density, entries, weights = self.density, self.effect_map, self.weights
        copy(theta, self.function.inputs[: len(theta)])
        for k in range(len(weights)):
            weights[k] = 0.0 if k < len(weights) - self.log_terms else 1.0
        coefficients, slopes = density.coefficients, density.effect_gradient
        effect, coefficient, value = entries.effect, entries.coefficient, entries.value
        scale, varying = entries.scale, entries.varying
        for k in range(len(varying)):
            e = varying[k]
            factor = coefficients[coefficient[e]] if e < len(coefficient) else 1.0
            weights[value[e]] += scale[e] * factor * slopes[effect[e]]
        terms, weight_value, values = (
            density.prior.terms,
            density.prior.weight_value,
            density.values.numbers,
        )
        for row in range(len(terms)):
            if weight_value[row] and terms[row]:
                weights[weight_value[row]] += terms[row] / values[weight_value[row]]
        return self.function.run()


class JointCoordinates(Coordinates):
    """The first of θ have the dense `root` and `pulls`. Any others have only a `spread` each.

    Among the first, those whose `freedom` is 0 and not 1 stay where they are. They have no
    momentum or force, and `root` does not tie them to the rest.
    """

    values: LiveValues
    theta_gradient: ThetaGradient
    frozen: Conditional
    frozen_state: Vector
    positions: Slots
    input_places: Slots
    centre: Vector
    root: Matrix
    inverse_root: Matrix
    spread: Vector
    freedom: Vector
    pulls: Matrix
    delta: Vector
    work: Vector
    saved: Vector

    def __init__(self, workspace: Workspace, block: Block, positions: Indices, dense: int) -> None:
        layout, system, live = workspace.layout, workspace.layout.system, workspace.density
        assert system.values is not None
        assert isinstance(workspace.values, LiveValues)
        self.density, self.values, self.frozen_state = (
            live,
            workspace.values,
            workspace.state.copy(),
        )
        self.theta_gradient = ThetaGradient(live, layout.effect_map, system.values)
        values = LiveValues(system.values, self.frozen_state)
        parts = (values, live.effect_map, live.prior, live.rows, layout.effects)
        density = Density(self.frozen_state, system.coefficients, *parts)
        self.frozen = Conditional(density, workspace.reference, block, 1)
        order = np.argsort(system.values.inputs)
        places = order[np.searchsorted(system.values.inputs, positions, sorter=order)]
        self.positions, self.input_places = slots(positions), slots(places)
        size, members = len(positions), len(block.members)
        self.position, self.work = aligned_zeros(members + size), aligned_zeros(members)
        self.centre, self.delta = workspace.state[positions], np.zeros(size)
        self.root, self.inverse_root = np.eye(dense), np.eye(dense)
        self.spread, self.pulls = np.ones(size - dense), np.zeros((dense, members))
        self.freedom = np.ones(dense)
        self.saved = np.zeros(len(workspace.state))

    @method
    def begin(self) -> bool:
        state, positions, delta, frozen = self.values.state, self.positions, self.delta, self.frozen
        copy(state, self.saved)
        copy(state, self.frozen_state)
        for j in range(len(self.freedom)):
            self.centre[j] = self.centre[j] if self.freedom[j] else state[positions[j]]
        for j in range(len(positions)):
            delta[j] = state[positions[j]] - self.centre[j]
            self.frozen_state[positions[j]] = self.centre[j]
        if not frozen.density.values.refresh():
            return False
        frozen.density.update_effects()
        if math.isnan(frozen.whiten_position()):
            return False
        self.density.follow_state()
        self.values.save()
        members, dense, position = len(self.work), len(self.root), self.position
        self._shift()
        for k in range(members):
            position[k] = frozen.position[k] - self.work[k]
        for j in range(dense):
            position[members + j] = dot(self.inverse_root[j], delta, dense)
        for j in range(dense, len(positions)):
            position[members + j] = delta[j] / self.spread[j - dense]
        return True

    @method
    def _shift(self) -> None:
        """Set `work` to L⁻¹·pullsᵀδ."""
        clear(self.work)
        for j in range(len(self.pulls)):
            add_multiple(self.delta[j], self.pulls[j], self.work, len(self.work))
        self.frozen.solvers[0].whiten(self.work)

    @method
    def move_to(self, target: Vector) -> None:
        state, positions, delta, frozen = self.values.state, self.positions, self.delta, self.frozen
        members, dense = len(self.work), len(self.root)
        copy(target, self.position)
        for j in range(dense):
            delta[j] = dot(self.root[j], target[members:], dense)
        for j in range(dense, len(positions)):
            delta[j] = self.spread[j - dense] * target[members + j]
        for j in range(len(positions)):
            state[positions[j]] = self.centre[j] + delta[j]
        self._shift()
        add_multiple(1.0, target, self.work, members)
        frozen.move_to(self.work)
        copy(frozen.density.coefficients, self.density.coefficients)

    @method
    def evaluate(self, wanted: int, force: Vector) -> float:
        values, density, work = self.values, self.density, self.work
        if not values.refresh():
            return math.nan
        level = density.exact(wanted | GIVENS_GRADIENT) + values.log_density()
        if not self.theta_gradient.update(values.inputs):
            return math.nan
        members, dense, solver = len(work), len(self.root), self.frozen.solvers[0]
        for k in range(members):
            work[k] = density.gradient[self.frozen.members[k]]
        solver.whiten(work)
        clear(force)
        copy(work, force[:members])
        solver.colour(work)
        slopes, places = self.theta_gradient.result, self.input_places
        for j in range(dense):
            slope = slopes[places[j]] + dot(self.pulls[j], work, members)
            add_multiple(self.freedom[j] * slope, self.root[j], force[members:], dense)
        for j in range(dense, len(places)):
            force[members + j] = self.spread[j - dense] * slopes[places[j]]
        return level

    @method
    def draw_momentum(self, noise: Noise, momentum: Vector) -> None:
        noise.fill_normal(momentum)
        for j in range(len(self.freedom)):
            momentum[len(self.work) + j] *= self.freedom[j]

    @method
    def go_back(self) -> None:
        self.values.restore()
        copy(self.saved, self.values.state)
