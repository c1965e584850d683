"""Every elementwise operation at awkward numbers, against PyTensor's own definition of it."""

import itertools

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor import xlogx
from pytensor.tensor.elemwise import Elemwise

from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas.derivatives import gradient
from pymc_polyagamma.core.formulas.program import Program, ProgramFunction
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.lowering import lower
from pymc_polyagamma.graph.scalar_formulas import _FORMULAS, _LOGICAL, scalar_formula
from pymc_polyagamma.graph.traversal import lowered

FEW = [np.nan, -np.inf, -2.0, 0.0, 0.1, 1.0, 3.0, np.inf]
MORE = [*FEW, -3.0, -1.0, -0.5, 0.5, 2.0, 11.0]
MOST = [*MORE, -1e300, -744.0, -708.5, -40.5, -1e-20, 1e-310, 1e-20, 40.5, 709.5, 1e17, 1e300]


def scalar_ops():
    known = [*vars(ps).values(), *vars(xlogx).values()]
    return {type(x).__name__: x for x in known if isinstance(x, ps.ScalarOp)}


OPS = scalar_ops()
CASES = [
    *((name, "float64") for name in _FORMULAS if name in OPS),
    *((name, "bool") for name in (*_LOGICAL, "Add", "Mul")),
    *((name, "int64") for name in ("Add", "Sub", "Mul", "IntDiv", "TrueDiv", "Sign", "Clip")),
]


def run(inputs, outputs, numbers):
    rows = outputs[0].size
    function = ProgramFunction(Program(inputs, [{k * rows: x for k, x in enumerate(outputs)}]))
    function.inputs[:] = np.ravel(numbers)
    function.run()
    return function.outputs.reshape(len(outputs), -1)


def assert_same(found, expected, rows, name):
    # At the zeros of log Γ only the absolute error is small.
    floor = 1e-14 if name == "GammaLn" else 1e-320
    is_same = np.isclose(found, expected, rtol=1e-11, atol=floor, equal_nan=True)
    assert is_same.all(), np.column_stack([rows, found, expected])[~is_same].tolist()


def is_defined(name, rows):
    """Leave out the corners on which PyTensor's own backends differ from each other."""
    first, last = rows[:, 0], rows[:, -1]
    if name == "GammaLn":
        return (first != -np.inf) & (first != 1e-310)
    if name == "Pow":  # Some make this a square root.
        return (first != -np.inf) | (abs(last) != 0.5)
    if name in ("GammaInc", "GammaIncC", "BetaInc"):
        is_end = np.isin(rows[:, :-1], [0, np.inf])
        return ~is_end.any(1) | ((is_end.sum(1) == 1) & ~np.isin(last, [0, 1, np.inf]))
    return np.ones(len(rows), bool)


def test_the_table_is_covered():
    assert set(_FORMULAS) - set(OPS) <= {"ScalarMaximum", "ScalarMinimum", "XlogY0"}


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_an_operation(name, dtype):
    op = OPS[name]
    count = op.nin if op.nin > 0 else 2
    levels = {"bool": [0, 1], "int64": [-7, -1, 2, 49]}.get(dtype, [MOST, MORE, FEW][count - 1])
    rows = np.array(list(itertools.product(levels, repeat=count)), dtype)
    rows = rows[is_defined(name, rows)]
    tensors = [pt.vector(dtype=dtype) for _ in range(count)]
    tensor = Elemwise(op)(*tensors)
    with np.errstate(all="ignore"):
        expected = np.array([op.impl(*row) for row in rows], tensor.dtype).astype(float)
    assert_same(evaluate(tensor, dict(zip(tensors, rows.T, strict=True))), expected, rows, name)

    inputs = [e.variable(k, len(rows)) for k in range(count)]
    assert_same(run(inputs, [scalar_formula(tensor, inputs)], rows.T)[0], expected, rows, name)
    # A known operand invites shortcuts. The other is of a form that could be any number.
    unknown = [e.apply("divide", x, 1.0) for x in inputs]
    for k, level in itertools.product(range(count), np.array(levels, float)):
        operands = [*unknown[:k], e.constant(level), *unknown[k + 1 :]]
        [found] = run(inputs, [e.spread(scalar_formula(tensor, operands), len(rows))], rows.T)
        own = np.isclose(rows[:, k], level, rtol=0, atol=0, equal_nan=True)
        assert_same(found[own], expected[own], rows[own], name)


def value_and_slope(write, points):
    x = pt.tensor("x", shape=(len(points),))
    source, [y] = lower(lowered([write(x)]), x, np.ones(len(points)))
    return run([source], [y, *gradient([(y, 1.0)], [source])], points)


DATA = np.array([0.0, 0.0, 2.0])
# Each has a form that a rewrite looks for, and is given −1, 0 and 2.
SPELLINGS = {
    "−∞ hides no NaN": (lambda x: pt.logaddexp(pt.log(x) - np.inf, x), [np.nan, 0, 2]),
    "a written zero hides NaN": (lambda x: 0 * pt.log(x) + x, [-1, 0, 2]),
    "a zero in the data hides none": (lambda x: DATA * pt.log2(x), [np.nan, np.nan, 2]),
    "log of a product": (lambda x: pt.log(pt.exp(x) * x / 2), [np.nan, -np.inf, 2]),
    "0 − 0": (
        lambda x: pt.log(pt.exp(pt.log(x) + np.log(1.5)) - pt.exp(pt.log(x))),
        [np.nan, -np.inf, 0],
    ),
    "a vast constant": (lambda x: pt.log(pt.exp(x) + 1e-300), [-1, 0, 2]),
    "a range holds no NaN": (lambda x: 1.0 * (pt.sigmoid(pt.sqrt(x)) <= 1), [0, 1, 1]),
    "complement twice": (lambda x: pt.log1mexp(pt.log1mexp(800 * x)), [-800, 0, np.nan]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_rewrite_keeps_the_value(name):
    write, expected = SPELLINGS[name]
    found, _ = value_and_slope(write, np.array([-1.0, 0.0, 2.0]))
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: pt.sqrt(DATA * x),
        lambda x: (DATA * x) ** 1.5,
        lambda x: (DATA * x) ** 0.3,
        lambda x: DATA**x,
        lambda x: pt.exp(-x / DATA),
        lambda x: pt.sigmoid(x * pt.log(DATA)),
        lambda x: pt.logaddexp(pt.log(DATA * x), x),
        lambda x: pt.erfcx(x / DATA),
        lambda x: pt.gammaincc(3, DATA * x),
        lambda x: pt.betainc(x, 3, DATA / 4),
        lambda x: pt.gammainc(x, DATA),
    ],
)
def test_a_slope_is_finite_where_a_zero_in_the_data_holds_the_value_fixed(write):
    (down, _), (_, slopes), (up, _) = (
        value_and_slope(write, np.full(3, 0.7 + step)) for step in (-1e-6, 0, 1e-6)
    )
    np.testing.assert_allclose(slopes, (up - down) / 2e-6, rtol=1e-5, equal_nan=False)
