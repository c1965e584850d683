"""The interpreter. An instruction is one loop over stretches of a single array of numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_polyagamma.core.arrays import Slots, Vector
from pymc_polyagamma.core.compiled.jit import inlined
from pymc_polyagamma.core.compiled.loops import add_multiple, dot
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.compiled.vector_math import log1p_unit
from pymc_polyagamma.core.formulas import special

OPERATIONS = (
    *("add", "subtract", "multiply", "divide", "times", "negative", "abs", "select"),
    *("less", "less_equal", "equal", "sqrt", "exp", "log", "log1p", "expm1", "log1p_unit"),
    *("copy", "fill", "take", "scatter", "sum", "matrix"),
    *("log_gamma", "digamma", "erfcx", "floor", "sin", "cos", "floor_divide"),
    *("beta_fraction", "beta_series"),
)
ADD, SUBTRACT, MULTIPLY, DIVIDE, TIMES, NEGATIVE, ABS, SELECT = range(8)
LESS, LESS_EQUAL, EQUAL, SQRT, EXP, LOG, LOG1P, EXPM1, LOG1P_UNIT = range(8, 17)
COPY, FILL, TAKE, SCATTER, SUM, MATRIX = range(17, 23)
LOG_GAMMA, DIGAMMA, ERFCX, FLOOR, SIN, COS, FLOOR_DIVIDE = range(23, 30)
BETA_FRACTION, BETA_SERIES = range(30, 32)
# An instruction's words: the operation, the length and place of its result, and three operands.
WORDS = 6


@inlined
def _word(table: Slots, place: int) -> Any:
    """Widened from an unsigned number, an index needs no test for being negative."""
    return np.int64(table[place])


class Machine(Struct):
    """One thread's memory, with the instructions and index tables that all threads share."""

    numbers: Vector
    code: Slots
    sections: Slots
    indices: Slots
    matrices: Vector

    def __init__(self, numbers: Vector, tables: Sequence[np.ndarray]) -> None:
        self.numbers = numbers
        self.code, self.sections, self.indices, self.matrices = tables

    def run(self, section: int) -> None:  # noqa: C901  (A call would cost more than these loops.)
        code, m = self.code, self.numbers
        for k in range(_word(self.sections, section), _word(self.sections, section + 1)):
            at = WORDS * k
            op, n, o = _word(code, at), _word(code, at + 1), _word(code, at + 2)
            a, b, c = _word(code, at + 3), _word(code, at + 4), _word(code, at + 5)
            if op == ADD:
                for i in range(n):
                    m[o + i] = m[a + i] + m[b + i]
            elif op == SUBTRACT:
                for i in range(n):
                    m[o + i] = m[a + i] - m[b + i]
            elif op == MULTIPLY:
                for i in range(n):
                    m[o + i] = m[a + i] * m[b + i]
            elif op == DIVIDE:
                for i in range(n):
                    m[o + i] = m[a + i] / m[b + i]
            elif op == TIMES:
                for i in range(n):
                    product = m[a + i] * m[b + i]
                    m[o + i] = product if m[a + i] != 0.0 else 0.0
            elif op == NEGATIVE:
                for i in range(n):
                    m[o + i] = -m[a + i]
            elif op == SELECT:
                for i in range(n):
                    chosen, other = m[b + i], m[c + i]
                    m[o + i] = chosen if m[a + i] != 0.0 else other
            elif op < SQRT:
                self._compare(op, n, o, a, b)
            elif op < COPY:
                self._elementary(op, n, o, a)
            elif op < LOG_GAMMA:
                self._move(op, n, o, a, b, c)
            elif op < BETA_FRACTION:
                self._special(op, n, o, a, b)
            else:
                self._beta_sum(op, n, o, a, b, c)

    def _compare(self, op: int, n: int, o: int, a: int, b: int) -> None:
        out, x, y = self.numbers[o:], self.numbers[a:], self.numbers[b:]
        if op == ABS:
            for i in range(n):
                out[i] = abs(x[i])
        elif op == LESS:
            for i in range(n):
                out[i] = 1.0 if x[i] < y[i] else 0.0
        elif op == LESS_EQUAL:
            for i in range(n):
                out[i] = 1.0 if x[i] <= y[i] else 0.0
        else:
            for i in range(n):
                out[i] = 1.0 if x[i] == y[i] else 0.0

    def _elementary(self, op: int, n: int, o: int, a: int) -> None:  # noqa: C901
        out, x = self.numbers[o:], self.numbers[a:]
        if op == EXP:
            for i in range(n):
                out[i] = special.exp(x[i])
        elif op == LOG:
            for i in range(n):
                out[i] = special.log(x[i])
        elif op == LOG1P:
            for i in range(n):
                out[i] = special.log1p(x[i])
        elif op == LOG1P_UNIT:
            for i in range(n):
                out[i] = log1p_unit(x[i])
        elif op == EXPM1:
            for i in range(n):
                out[i] = special.expm1(x[i])
        else:
            for i in range(n):
                out[i] = math.sqrt(x[i])

    def _move(self, op: int, n: int, o: int, a: int, table: int, width: int) -> None:  # noqa: C901
        """`width` is the length of the operand, and `table` the place of an index or a matrix."""
        out, x, index = self.numbers[o:], self.numbers[a:], self.indices[table:]
        if op == COPY:
            for i in range(n):
                out[i] = x[i]
        elif op == TAKE:
            for i in range(n):
                out[i] = x[index[i]]
        elif op == MATRIX and n <= width:
            for i in range(n):
                out[i] = dot(self.matrices[table + i * width :], x, width)
        else:
            first = x[0] if op == FILL else 0.0
            for i in range(width if op == SUM else 0):
                first += x[i]
            for i in range(n):
                out[i] = first
            for i in range(width if op == SCATTER else 0):
                out[index[i]] += x[i]
            for j in range(width if op == MATRIX else 0):
                add_multiple(x[j], self.matrices[table + j * n :], out, n)

    def _special(self, op: int, n: int, o: int, a: int, b: int) -> None:
        raise NotImplementedError

    def _beta_sum(self, op: int, n: int, o: int, a: int, b: int, c: int) -> None:
        raise NotImplementedError


class SpecialMachine(Machine):
    """A machine with the rarer functions too, which take long to compile."""

    def _special(self, op: int, n: int, o: int, a: int, b: int) -> None:  # noqa: C901
        out, x, y = self.numbers[o:], self.numbers[a:], self.numbers[b:]
        negatives = 0
        if op == LOG_GAMMA:
            for i in range(n):
                out[i] = special.log_gamma(x[i])
                negatives += x[i] < 0
            for i in range(n if negatives else 0):
                out[i] = math.lgamma(x[i]) if x[i] < 0 else out[i]
        elif op == DIGAMMA:
            for i in range(n):
                out[i] = special.digamma(1.0 - x[i] if x[i] < 0 else x[i])
                negatives += x[i] < 0
            for i in range(n if negatives else 0):  # The reflection (DLMF 5.5.4).
                turn = x[i] - np.rint(x[i])
                out[i] -= math.pi / math.tan(math.pi * turn) if x[i] < 0 else 0.0
        elif op == ERFCX:
            for i in range(n):
                out[i] = special.erfcx(x[i])
        elif op == FLOOR:
            for i in range(n):
                out[i] = np.floor(x[i])
        elif op == FLOOR_DIVIDE:
            for i in range(n):
                out[i] = x[i] // y[i]
        else:
            for i in range(n):
                out[i] = math.sin(x[i]) if op == SIN else math.cos(x[i])


class TailMachine(SpecialMachine):
    """A machine for the tails of distributions too, as truncation and censoring need."""

    def _beta_sum(self, op: int, n: int, o: int, a: int, b: int, c: int) -> None:
        m = self.numbers
        for i in range(n):
            if op == BETA_FRACTION:
                m[o + i] = special.beta_fraction(m[a + i], m[b + i], m[c + i])
            else:
                m[o + i] = special.beta_series(m[a + i], m[b + i], m[c + i])
