"""Lays expressions out as the machine's instructions, and as functions for compiled code."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_polyagamma.core.arrays import Matrix, Vector, aligned_zeros, slots
from pymc_polyagamma.core.compiled import foreign, loops
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.formulas import expressions, machine
from pymc_polyagamma.core.formulas.expressions import Expression, computed_operands
from pymc_polyagamma.core.formulas.machine import OPERATIONS, WORDS, Machine

# In about nanoseconds: an instruction's overhead, and the cost for each element, by operation.
_INSTRUCTION_COST, _PLAIN_COST = 4.0, 0.12
_COSTS = {"exp": 1.2, "expm1": 1.6, "log": 1.5, "log1p": 1.9, "divide": 0.4, "sqrt": 0.6}
_COSTS |= {"log_gamma": 4.5, "digamma": 3.0, "erfcx": 2.2, "sin": 15.0, "floor": 1.0}
_COSTS |= {"cos": 15.0, "floor_divide": 15.0, "beta_fraction": 60.0, "beta_series": 3.0}
_COSTS |= {"take": 0.5, "scatter": 1.5, "log1p_unit": 1.1, "sum": 1.0}
_LINE = 8  # Numbers in a cache line.


class Program:
    """Instructions in `sections`, each of which writes some outputs to places of its own choice.

    The memory starts with the inputs, end to end, and then `output_size` numbers. Elementwise
    expressions may be run on `width` rows at once, which makes everything that much longer. The
    `shared` inputs are the same in all rows. A program holds only arrays, so it can be pickled.
    """

    def __init__(
        self,
        inputs: Sequence[Expression],
        sections: Sequence[Mapping[int, Expression]],
        width: int = 1,
        output_size: int = 0,
        shared: Sequence[Expression] = (),
    ) -> None:
        self.input_size = sum(x.size for x in inputs)
        ends = (place + x.size for section in sections for place, x in section.items())
        self.output_size = max([output_size, *ends])
        writer = _Writer(inputs, (self.input_size + self.output_size) * width, width)
        writer.shared.update(shared)
        starts, self.costs = [0], list[float]()
        for section in sections:
            writer.write({(self.input_size + at) * width: x for at, x in section.items()})
            self.costs.append(sum(map(_cost, writer.code[starts[-1] :])))
            starts.append(len(writer.code))
        self._size, self._constants = writer.size, writer.constants
        self._tables = (
            slots(np.reshape(writer.code, -1)),
            slots(starts),
            slots(np.concatenate([[], *writer.indices])),
            np.concatenate([[], *writer.matrices]),
        )

    def machine(self) -> Machine:
        """Make a machine, for one thread's use."""
        memory = aligned_zeros(self._size)
        for place, size, numbers in self._constants:
            memory[place : place + size] = numbers
        rarest = self._tables[0][::WORDS].max(initial=0)
        if rarest >= machine.BETA_FRACTION:
            return machine.TailMachine(memory, self._tables)
        kind = machine.SpecialMachine if rarest >= machine.LOG_GAMMA else Machine
        return kind(memory, self._tables)


def _cost(instruction: Sequence[int]) -> float:
    name, length, width = OPERATIONS[instruction[0]], instruction[1], instruction[5]
    if name in ("scatter", "sum", "matrix"):
        length = length * width + 20 * min(length, width) if name == "matrix" else width
    return _INSTRUCTION_COST + length * _COSTS.get(name, _PLAIN_COST)


class _Writer:
    """Emits instructions, and reuses each result's memory once it is no longer needed."""

    def __init__(self, inputs: Sequence[Expression], reserved: int, width: int) -> None:
        starts = np.cumsum([0, *(x.size * width for x in inputs)]).tolist()
        self.size, self._width, self.shared = reserved, width, set[Expression]()
        self._fixed = dict(zip(inputs, starts, strict=False))
        self._free: dict[int, list[int]] = defaultdict(list)
        self.code: list[list[int]] = []
        self.constants: list[tuple[int, int, np.ndarray]] = []
        self.indices: list[np.ndarray] = []
        self.matrices: list[np.ndarray] = []

    def write(self, outputs: Mapping[int, Expression]) -> None:
        outputs = {place: expressions.computed(x) for place, x in outputs.items()}
        homes = {x: place for place, x in outputs.items()}
        order = list(expressions.postorder(outputs.values(), computed_operands))
        uses = Counter(operand for x in order for operand in computed_operands(x))
        places: dict[Expression, int] = {}
        for x in order:
            if not x.operands:
                places[x] = self._leaf(x)
                continue
            # An operand is freed afterwards: a loop that works in place would not use vectors.
            places[x] = homes[x] if x in homes else self._claim(x.size)
            operands = computed_operands(x)
            self._emit(x, places[x], [places[operand] for operand in operands])
            for operand in operands:
                uses[operand] -= 1
                if not uses[operand] and operand.operands and operand not in homes:
                    self._free[operand.size].append(places[operand])
        for place, x in outputs.items():
            if places[x] != place:
                self._add("copy", x.size, place, places[x])

    def _leaf(self, x: Expression) -> int:
        if x not in self._fixed:
            assert x.op == "constant", f"{x.detail} is not among the inputs"
            self._fixed[x] = self._extend(x.size)
            self.constants.append((self._fixed[x], x.size * self._width, x.detail))
        return self._fixed[x]

    def _claim(self, size: int) -> int:
        return self._free[size].pop() if self._free[size] else self._extend(size)

    def _extend(self, size: int) -> int:
        length = size * self._width
        place = self.size + (-self.size % _LINE if length >= _LINE else 0)
        self.size = place + length
        return place

    def _add(self, op: str, size: int, place: int, *operands: int) -> None:
        words = [OPERATIONS.index(op), size * self._width, place, *operands]
        self.code.append(words + [0] * (WORDS - len(words)))

    def _emit(self, x: Expression, place: int, sources: list[int]) -> None:
        length = x.operands[0].size
        if x.op in expressions.ELEMENTWISE:
            self._add(x.op, x.size, place, *sources)
            own = computed_operands(x)
            if self._width > 1 and all(y in self.shared or y.op == "constant" for y in own):
                self.shared.add(x)
            if x in self.shared and x.op in _COSTS:  # A costly one is worked out for one row.
                self.code[-1][1] = 1
                self._add("fill", x.size, place, place)
        elif x.op == "join":
            for part, source in zip(x.operands, sources, strict=True):
                self._add("copy", part.size, place, source)
                place += part.size
        elif x.op == "take" and length == 1:
            self._add("fill", x.size, place, *sources)
        elif x.op == "take" and np.all(np.diff(x.detail) == 1):
            self._add("copy", x.size, place, sources[0] + int(x.detail[0]))
        elif x.op == "scatter" and x.size == 1:
            self._add("sum", 1, place, *sources, 0, length)
        else:
            table = self.matrices if x.op == "matrix" else self.indices
            self._add(x.op, x.size, place, *sources, sum(map(len, table)), length)
            table.append(x.detail.ravel("F" if x.size > length else "C"))  # Long loops are quick.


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
