"""Keeps a system's values in step with θ."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Slots, Vector, slots
from pymc_polyagamma.core.compiled.loops import copy, dot
from pymc_polyagamma.core.compiled.struct import Struct, brief, interpreted
from pymc_polyagamma.core.formulas.callables import Function
from pymc_polyagamma.core.record import Values

_KEPT = 8


class Rejections(Struct):
    """The latest proposals of zero density. A region wrongly called so has no draws to check."""

    state: Vector
    latest: Matrix
    count: int

    def __init__(self, state: Vector) -> None:
        self.state, self.latest = state, np.empty((_KEPT, len(state)))

    def note(self) -> None:
        copy(self.state, self.latest[self.count % len(self.latest)])
        self.count += 1

    @interpreted
    def states(self) -> Matrix:
        return self.latest[: self.count]


class FixedValues(Struct):
    """The values of a system without θ. `version` differs whenever `numbers` might."""

    numbers: Vector
    version: int
    rejections: Rejections

    def __init__(self, state: Vector) -> None:
        self.numbers, self.version, self.rejections = np.ones(1), 1, Rejections(state)

    @brief
    def refresh(self) -> bool:
        """Follow the state, and say whether θ is valid."""
        return True

    def log_density(self) -> float:
        return 0.0

    def save(self) -> None:
        """Remember the present values, which must be valid."""

    def restore(self) -> None:
        """Go back to them, as the state has done."""


class LiveValues(FixedValues):
    """Values that a function sets, with one step of undo for a rejected proposal."""

    function: Function
    state: Vector
    indices: Slots
    inputs: Vector
    log_terms: Vector
    ones: Vector
    is_valid: bool
    last_version: int
    saved_numbers: Vector
    saved_inputs: Vector
    saved_version: int

    def __init__(self, values: Values, state: Vector) -> None:
        self.state, self.indices = state, slots(values.inputs)
        self.function, self.rejections = values.function.bind(), Rejections(state)
        self.inputs, self.numbers = self.function.inputs, self.function.outputs
        self.saved_inputs, self.saved_numbers = np.zeros(len(self.inputs)), np.ones(values.size)
        self.log_terms = self.numbers[values.size - values.log_terms :]
        self.ones = np.ones(values.log_terms)

    @brief
    def refresh(self) -> bool:
        if self.read_state() or self.version == 0:
            self.is_valid = self.function.run() and math.isfinite(self.log_density())
            self.renumber()
            if not self.is_valid:
                self.rejections.note()
        return self.is_valid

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

    def log_density(self) -> float:
        return dot(self.log_terms, self.ones, len(self.ones))

    def save(self) -> None:
        copy(self.numbers, self.saved_numbers)
        copy(self.inputs, self.saved_inputs)
        self.saved_version = self.version

    def restore(self) -> None:
        copy(self.saved_numbers, self.numbers)
        copy(self.saved_inputs, self.inputs)
        self.version, self.is_valid = self.saved_version, True
