"""Keeps a system's values in step with θ, and with any hidden precisions."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, brief
from pymc_polyagamma.core.formulas.program import Function
from pymc_polyagamma.core.record import System

_KEPT_REJECTIONS = 8


class LiveValues(Struct):
    """The values, with one step of undo. `version` differs whenever `numbers` might.

    After the function's own values comes each hidden precision times one of the `sources`.
    `rejected` has the latest proposals of zero density: a region wrongly called so has no draws.
    """

    function: Function
    state: Vector
    indices: Slots
    inputs: Vector
    sources: Slots
    numbers: Vector
    log_terms: Vector
    ones: Vector
    is_valid: bool
    version: int
    last_version: int
    saved_numbers: Vector
    saved_inputs: Vector
    saved_version: int
    rejected: Matrix
    rejections: int

    def __init__(self, system: System, state: Vector) -> None:
        values, hidden = system.values, system.precisions
        self.function = function = values.function.bind() if values else Function()
        self.state, self.sources = state, slots(hidden.sources if hidden else [])
        self.indices = slots(np.append(system.inputs, hidden.indices if hidden else []))
        self.inputs, self.numbers, size = function.inputs, function.outputs, len(function.outputs)
        if hidden:
            self.inputs, self.numbers = np.zeros(len(self.indices)), np.ones(hidden.values[-1] + 1)
        self.saved_inputs, self.saved_numbers = self.inputs.copy(), self.numbers.copy()
        self.ones = np.ones(values.log_terms if values else 0)
        self.log_terms = self.numbers[size - len(self.ones) : size]
        self.rejected = np.empty((_KEPT_REJECTIONS, len(state)))

    @brief
    def refresh(self) -> bool:
        """Follow the state, and say whether θ is valid."""
        if self.read_state() or self.version == 0:
            self.is_valid = self._compute() and math.isfinite(self.log_density())
            self.renumber()
            if not self.is_valid:
                self.note_rejection()
        return self.is_valid

    def _compute(self) -> bool:
        function, numbers, sources = self.function, self.numbers, self.sources
        if not len(sources):
            return function.run()
        copy(self.inputs, function.inputs)
        is_valid, first = function.run(), len(function.outputs)
        copy(function.outputs, numbers[:first])
        for k in range(len(sources)):
            numbers[first + k] = self.inputs[len(function.inputs) + k] * numbers[sources[k]]
        return is_valid

    def read_state(self) -> bool:
        """Copy θ into `inputs`, and say whether it has changed."""
        state, indices, inputs = self.state, self.indices, self.inputs
        changed = False
        for k in range(len(inputs)):
            changed |= inputs[k] != state[indices[k]]
            inputs[k] = state[indices[k]]
        return changed

    def renumber(self) -> None:
        self.last_version += 1
        self.version = self.last_version

    def note_rejection(self) -> None:
        copy(self.state, self.rejected[self.rejections % len(self.rejected)])
        self.rejections += 1

    def log_density(self) -> float:
        return dot(self.log_terms, self.ones, len(self.ones))

    def save(self) -> None:
        """Remember the present values, which must be valid."""
        copy(self.numbers, self.saved_numbers)
        copy(self.inputs, self.saved_inputs)
        self.saved_version = self.version

    def restore(self) -> None:
        """Go back to them, as the state has done."""
        copy(self.saved_numbers, self.numbers)
        copy(self.saved_inputs, self.inputs)
        self.version, self.is_valid = self.saved_version, True
