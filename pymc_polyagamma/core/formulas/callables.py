"""Functions from a vector to a vector that compiled code can call."""

import math

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector
from pymc_polyagamma.core.compiled import foreign, loops
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.formulas.machine import Machine
from pymc_polyagamma.core.formulas.program import Program


class Function(Struct):
    """One thread's copy of a function. Its caller writes `inputs`, and reads `outputs`.

    This base has no inputs, and is the constant 1.
    """

    inputs: Vector
    outputs: Vector

    def __init__(self) -> None:
        self.inputs, self.outputs = np.zeros(0), np.ones(1)

    def run(self) -> bool:
        """Fill `outputs`, and say whether the inputs were valid and the outputs are finite."""
        return True

    def run_each(self, points: Matrix, results: Matrix) -> None:
        for k in range(len(points)):
            loops.copy(points[k], self.inputs)
            self.run()
            loops.copy(self.outputs, results[k])


class ProgramFunction(Function):
    """The first section of a program."""

    machine: Machine

    def __init__(self, program: Program) -> None:
        self.machine, start = program.machine(), program.input_size
        self.inputs = self.machine.numbers[:start]
        self.outputs = self.machine.numbers[start : start + program.output_size]

    def run(self) -> bool:
        self.machine.run(0)
        outputs, faults = self.outputs, 0
        for k in range(len(outputs)):
            faults += not abs(outputs[k]) < math.inf
        return faults == 0


class ForeignFunction(Function):
    """An ``int64 f(double *inputs, double *outputs)`` that returns 0 if all is well."""

    call: foreign.ForeignCall

    def __init__(self, address: int, inputs: int, outputs: int, owner: object) -> None:
        self.inputs, self.outputs = np.zeros(inputs), np.zeros(outputs)
        self.call = foreign.ForeignCall(address, self.inputs, self.outputs)
        self.owner = owner  # The address is good only while this lives.

    def run(self) -> bool:
        return self.call.run() == 0
