"""A system's log density, and the Gaussian approximations that the kernels are built on."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Indices, Matrix, Slots, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled.loops import clear, copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, brief
from pymc_polyagamma.core.families.base import GRADIENT, VALUE
from pymc_polyagamma.core.rows import interface, tiling
from pymc_polyagamma.core.solvers.solver import Block, Solver
from pymc_polyagamma.core.systems.effects import EffectMap
from pymc_polyagamma.core.systems.prior import Prior
from pymc_polyagamma.core.systems.values import LiveValues


class Quadratic(Struct):
    """A log likelihood that is quadratic in the effects, written about the point `anchor`.

    Given ω the true one is such. The *reference* is one that tuning fits and then leaves alone.
    Whoever changes the numbers raises `stamp`.
    """

    first: Slots
    second: Slots
    anchor: Vector
    slope: Vector
    gram: Vector
    distance: Vector
    stamp: int

    def __init__(self, pattern: tiling.Pattern, effects: int) -> None:
        self.first, self.second = pattern
        self.anchor, self.slope, self.distance = (aligned_zeros(effects) for _ in range(3))
        self.gram = aligned_zeros(len(pattern.first))

    def evaluate(self, effects: Vector, gradient: Vector) -> float:
        """Return the value, relative to the anchor's, and set the gradient."""
        anchor, distance, moved = self.anchor, self.distance, False
        copy(self.slope, gradient)
        for k in range(len(distance)):
            distance[k] = effects[k] - anchor[k]
            moved |= distance[k] != 0
        if not moved:
            return 0.0
        first, second, gram = self.first, self.second, self.gram
        row, total = np.uint32(0), 0.0
        for e in range(len(gram)):
            a, b = first[e], second[e]
            if a != row:  # Entries come in runs, whose sum is quicker to keep in a register.
                gradient[row] -= total
                row, total = a, 0.0
            total += gram[e] * distance[b]
            if a != b:
                gradient[b] -= gram[e] * distance[a]
        gradient[row] -= total
        size = len(distance)
        return (dot(self.slope, distance, size) + dot(gradient, distance, size)) / 2


class Density(Struct):
    """One chain's view of a system, without the log terms of θ.

    `coefficients` lie in the `state`, from `first` on. A move starts where the last one ended, so
    two passes over the rows are remembered: the latest, and one `pinned` in case of a rejection.
    """

    state: Vector
    saved_state: Vector
    coefficients: Vector
    first: int
    values: LiveValues
    effect_map: EffectMap
    prior: Prior
    rows: interface.Rows
    effects: Vector
    effect_gradient: Vector
    gradient: Vector
    known_effects: Matrix
    known_gradients: Matrix
    known_totals: Vector
    known_parts: Indices
    latest: int
    pinned: int

    def __init__(
        self,
        state: Vector,
        span: slice,
        values: LiveValues,
        effect_map: EffectMap,
        prior: Prior,
        rows: interface.Rows,
        effects: int,
    ) -> None:
        self.state, self.saved_state = state, state.copy()
        self.coefficients, self.first, self.values = state[span], span.start, values
        self.effect_map, self.prior, self.rows = effect_map, prior, rows
        self.effects, self.effect_gradient = aligned_zeros(effects), aligned_zeros(effects)
        self.gradient = aligned_zeros(len(self.coefficients))
        self.known_effects, self.known_gradients = np.zeros((2, 2, effects))
        self.known_totals, self.known_parts = np.zeros(2), np.zeros(2, np.int64)

    def follow_state(self) -> None:
        """Catch up with a θ that something else has moved."""
        if not self.values.refresh():
            raise FloatingPointError(
                "The model's density is not finite at the present values of the variables that "
                "shape the coefficients' prior or design. Check their priors and initial values."
            )

    @brief
    def update_effects(self) -> None:
        self.effect_map.apply(self.coefficients, self.values.numbers, self.effects)

    def effects_at(self, states: Matrix, effects: Matrix) -> None:
        """Set the effects at each of some states, which overwrite the chain's own."""
        for k in range(len(states)):
            copy(states[k], self.state)
            self.values.refresh()
            self.effect_map.apply(self.coefficients, self.values.numbers, effects[k])

    def lp_at(self, states: Matrix, lp: Vector) -> None:
        """Likewise set the log posterior density, with any hidden precisions integrated out."""
        for k in range(len(states)):
            copy(states[k], self.state[: states.shape[1]])
            lp[k] = self.posterior(VALUE) + self.prior.integrate_precisions()

    def posterior(self, wanted: int) -> float:
        """Return `exact` plus the log terms of θ, or NaN if θ is invalid."""
        return self.exact(wanted) + self.values.log_density() if self.values.refresh() else math.nan

    def exact(self, wanted: int) -> float:
        """Return the log density, set `gradient`, or both."""
        values, effect_gradient = self.values.numbers, self.effect_gradient
        self.update_effects()
        clear(effect_gradient)
        if wanted & VALUE:
            total = self._recall_or_evaluate(wanted)
        else:
            total = self.rows.evaluate(self.effects, wanted, effect_gradient)
        if not wanted & GRADIENT:
            return total + self.prior.log_density(self.effects, values)
        total += self.prior.evaluate(self.effects, values, effect_gradient)
        self.effect_map.transpose(effect_gradient, values, self.gradient)
        return total

    def _recall_or_evaluate(self, wanted: int) -> float:
        effects = self.effects
        for slot in range(2):
            known, parts = self.known_effects[slot], self.known_parts[slot]
            differences = 0 if parts & wanted == wanted else 1
            if len(effects):  # A look at one mostly saves a look at all.
                differences += known[-1] != effects[-1]
            for k in range(0 if differences else len(effects)):
                differences += known[k] != effects[k]
            if not differences:
                self.latest = slot
                if wanted & GRADIENT:
                    copy(self.known_gradients[slot], self.effect_gradient)
                return self.known_totals[slot]
        slot = self.latest = 1 - self.pinned
        total = self.rows.evaluate(effects, wanted, self.effect_gradient)
        if not math.isfinite(total):
            self.values.note_rejection()
        self.known_totals[slot], self.known_parts[slot] = total, wanted
        copy(effects, self.known_effects[slot])
        if wanted & GRADIENT:
            copy(self.effect_gradient, self.known_gradients[slot])
        return total

    def pin(self) -> None:
        """Keep the last pass that gave a value, until the next call."""
        self.pinned = self.latest

    def save(self) -> None:
        """Remember the state, whose values must be valid and up to date."""
        copy(self.state, self.saved_state)
        self.values.save()
        self.pinned = self.latest

    def restore(self) -> None:
        copy(self.saved_state, self.state)
        self.values.restore()

    def approximate(self, likelihood: Quadratic) -> float:
        """Return the log density and set `gradient`, with `likelihood` for the rows."""
        values, size = self.values.numbers, len(likelihood.anchor)
        effects, effect_gradient = self.effects[:size], self.effect_gradient[:size]
        self.effect_map.apply(self.coefficients, values, effects)
        total = likelihood.evaluate(effects, effect_gradient)
        total += self.prior.evaluate(effects, values, effect_gradient)
        self.effect_map.transpose(effect_gradient, values, self.gradient)
        return total


class Conditional(Struct):
    """The Gaussian law of one block, given θ and the other coefficients, under a `Quadratic`.

    `position` is the block in whitened coordinates, Lᵀ(β − mean). A second solver lets a proposal
    for θ be factorised without losing the present factor.
    """

    density: Density
    likelihood: Quadratic
    members: Slots
    solvers: tuple[Solver, ...]
    current: int
    position: Vector

    def __init__(self, density: Density, likelihood: Quadratic, block: Block, solvers: int) -> None:
        self.density, self.likelihood, self.members = density, likelihood, slots(block.members)
        self.indices = density.first + block.members  # In the state.
        self.solvers = tuple(block.solver() for _ in range(solvers))
        self.position = aligned_zeros(len(self.members))

    def whiten_position(self) -> float:
        """Set `position`, and return the log density with the block integrated out, or NaN."""
        values, likelihood = self.density.values, self.likelihood
        solver = self.solvers[self.current]
        if solver.version != values.version or solver.stamp != likelihood.stamp:
            solver.version, solver.stamp = values.version, likelihood.stamp
            solver.factorise(likelihood.gram, values.numbers)
        if math.isnan(solver.log_determinant):
            return math.nan
        total, position = self.density.approximate(likelihood), self.position
        self.whiten_gradient(-1.0, position)
        return total + dot(position, position, len(position)) / 2 - solver.log_determinant

    def whiten_gradient(self, sign: float, target: Vector) -> None:
        """Express the density's last gradient in whitened coordinates."""
        gradient, members = self.density.gradient, self.members
        for k in range(len(members)):
            target[k] = sign * gradient[members[k]]
        self.solvers[self.current].factor.forward(target)

    def move_to(self, target: Vector) -> None:
        """Set the coefficients to those at a whitened position."""
        position, coefficients, members = self.position, self.density.coefficients, self.members
        for k in range(len(members)):
            position[k] = target[k] - position[k]
        self.solvers[self.current].factor.backward(position)
        for k in range(len(members)):
            coefficients[members[k]] += position[k]
            position[k] = target[k]
