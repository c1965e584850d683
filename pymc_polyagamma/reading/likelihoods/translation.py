"""Prove a log density row-wise, by writing one row of it as a formula of a few inputs.

The walk goes down from the density through elementwise functions, movements of elements, and sums
over a short axis. It stops at the tensors that do not bend, which are the inputs.
"""

import hashlib

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas import functions as f
from pymc_polyagamma.core.formulas.expressions import Expression
from pymc_polyagamma.graph import interval, scalar_formulas, traversal
from pymc_polyagamma.graph.movement import data_inputs, element_numbers, sources
from pymc_polyagamma.graph.ranges import range_of
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, scalar_op_of
from pymc_polyagamma.reading.likelihoods.conditions import Checks, row_conditions
from pymc_polyagamma.reading.likelihoods.structure import LONGEST_AXIS, NOT_A_NUMBER, Structure
from pymc_polyagamma.reading.obstacles import UnsupportedError, operation_name

_NOT_ROW_WISE = "is not a row-wise function of a few predictors"
_ROW_BY_ROW = "Write each row's density with elementwise functions, or use NUTS."
_SOFTMAXES = ("Softmax", "LogSoftmax")
_ABSORBING = {ps.Mul: 0.0, ps.Add: -np.inf}
_MOST_STEPS = 50_000  # Rows that mix over and over make a formula that grows without bound.
_POLYNOMIAL = ("input", "constant", "add", "subtract", "multiply", "negative")
_KEEP_FINITE = (*_POLYNOMIAL, "softplus", "log_normal_cdf")


class SplitError(Exception):
    """The rows need a formula for each of their `labels`."""

    def __init__(self, labels: np.ndarray) -> None:
        super().__init__()
        self.labels = labels


def _unsupported(tensor: Variable | str) -> UnsupportedError:
    name = tensor if isinstance(tensor, str) else operation_name(tensor)
    return UnsupportedError(f"{_NOT_ROW_WISE}, as it passes through `{name}`", _ROW_BY_ROW)


class Translation:
    """The formula of some rows. `inputs` and `data` say what its variables stand for."""

    def __init__(self, structure: Structure, checks: Checks) -> None:
        self._checks = checks
        self._structure, self._dependence = structure, structure.dependence
        self.inputs: dict[Expression, tuple[Variable, np.ndarray]] = {}
        self.data: dict[Expression, np.ndarray] = {}
        self.requirements: list[Expression] = []
        self._indices: dict[bytes, np.ndarray] = {}
        self._index_ids: set[int] = set()
        self._found: dict[tuple[Variable, int], Expression] = {}

    def at(self, tensor: Variable, index: np.ndarray) -> Expression:
        """Return the formula of a tensor, of which each row has the element that `index` names."""
        if (tensor, id(index)) not in self._found:
            if len(self._found) > _MOST_STEPS:
                raise UnsupportedError("is too long a formula")
            if id(index) not in self._index_ids:
                index = self._indices.setdefault(_digest(index), index)
                self._index_ids.add(id(index))
            if (tensor, id(index)) not in self._found:
                self._found[tensor, id(index)] = self._fold(self._translate(tensor, index))
        return self._found[tensor, id(index)]

    def datum(self, numbers: np.ndarray) -> Expression:
        numbers = np.asarray(numbers, dtype=float)
        if (numbers == numbers[0]).all():
            return e.constant(numbers[0])
        leaf = e.variable(_digest(numbers))
        self.data[leaf] = numbers
        return leaf

    def _fold(self, x: Expression) -> Expression:
        """Work out now whatever depends on the data alone."""
        leaves = []
        for y in e.postorder([x], lambda y: y.operands) if x.operands else ():
            if y in self.inputs:
                return x
            leaves += [y] if y in self.data else []
        return self.datum(e.elementwise(x, {y: self.data[y] for y in leaves})) if leaves else x

    def _translate(self, tensor: Variable, index: np.ndarray) -> Expression:
        dependence, structure = self._dependence, self._structure
        if dependence.is_constant(tensor):
            return self.datum(np.ravel(dependence.number(tensor))[index])
        if isinstance(op_of(tensor), CheckAndRaise) and not data_inputs(tensor, dependence):
            return self._checked(tensor, index)
        moved = data_inputs(tensor, dependence)
        bends = structure.bends(tensor)
        is_finite = range_of(tensor, dependence).is_finite
        # The chain never visits a θ at which an input is not finite. Yet the density may be, as for
        # a mean of zero or a branch that is not taken, so such numbers must arise in the formula.
        if bends or len(moved) == 1 or self._spreads_a_sum(tensor) or not is_finite:
            try:
                return self._opened(tensor, index)
            except UnsupportedError:
                if bends and not structure.is_short_parameter(tensor):
                    raise
        if is_finite:
            return self._input(tensor, index)
        finite, kind = (self._input(x, index) for x in structure.finite_parts(tensor))
        return e.select(kind, e.select(e.equal(kind, NOT_A_NUMBER), np.nan, kind * np.inf), finite)

    def _input(self, tensor: Variable, index: np.ndarray) -> Expression:
        leaf = e.variable(len(self.inputs))
        self.inputs[leaf] = tensor, index
        return leaf

    def _opened(self, tensor: Variable, index: np.ndarray) -> Expression:
        is_switch = isinstance(scalar_op_of(tensor), ps.Switch)
        if moved := [] if is_switch else data_inputs(tensor, self._dependence):
            if traversal.has_named_dims(moved[0]):
                return self._input(tensor, index)
            return self._moved(tensor, moved, index)
        if not self._dependence.has_fixed_shapes(tensor):
            raise _unsupported(tensor)
        if scalar_op_of(tensor) is None:
            return self._reduced(tensor, index)
        return self._switch(tensor, index) if is_switch else self._elementwise(tensor, index)

    def _checked(self, check: Variable, index: np.ndarray) -> Expression:
        fatal, local = self._checks.sorted(check)
        for condition in fatal:
            self._require(condition, check, index)
        result = self.at(inputs_of(check)[0], index)
        for verdict in map(self._checks.verdict, local):
            read = self.at if self._dependence.is_constant(verdict) else self._input
            result = e.select(read(verdict, 0 * index), result, -np.inf)
        return result

    def _spreads_a_sum(self, tensor: Variable) -> bool:
        """Tell a table such as cutpoints less predictors, whose two sides are the better inputs."""
        dependence = self._dependence
        if not isinstance(scalar_op_of(tensor), ps.Add | ps.Sub):
            return False
        return all(dependence.size(x) < dependence.size(tensor) for x in inputs_of(tensor))

    def _broadcast(self, operand: Variable, tensor: Variable, index: np.ndarray) -> Expression:
        shape, whole = self._dependence.shape(operand), self._dependence.shape(tensor)
        if shape != whole:
            index = np.broadcast_to(element_numbers(shape), whole).flat[index]
        return self.at(operand, index)

    def _moved(self, tensor: Variable, moved: list[Variable], index: np.ndarray) -> Expression:
        shapes = list(map(self._dependence.shape, moved))
        places = sources(tensor, shapes, self._dependence).flat[index]
        starts = np.cumsum([0, *map(self._dependence.size, moved)])
        labels = np.searchsorted(starts, places, side="right") - 1
        if np.ptp(labels):
            raise SplitError(labels)
        return self.at(moved[labels[0]], places - starts[labels[0]])

    def _switch(self, tensor: Variable, index: np.ndarray) -> Expression:
        if (p := self._structure.links.unguarded(tensor)) is not None:
            return self._broadcast(p, tensor, index)
        if (z := self._structure.links.normal_log_cdf_argument(tensor)) is not None:
            return f.log_normal_cdf(self._broadcast(z, tensor, index))
        condition, *branches = inputs_of(tensor)
        test = self._broadcast(condition, tensor, index)
        if test.number is not None:
            unused = branches[test.number != 0]
            self._require_all_in(unused, tensor, index)
            return self._broadcast(branches[test.number == 0], tensor, index)
        try:
            return e.select(test, *(self._broadcast(x, tensor, index) for x in branches))
        except SplitError:
            if test not in self.data:
                raise
            raise SplitError(self.data[test] != 0) from None

    def _is_finite(self, x: Expression) -> bool:
        parts = list(e.postorder([x], lambda y: y.operands))
        known = (y for y in parts if y in self.data or y.op == "constant")
        has_finite_data = all(np.isfinite(self.data.get(y, y.detail)).all() for y in known)
        return has_finite_data and all(y.op in _KEEP_FINITE for y in parts)

    def _elementwise(self, tensor: Variable, index: np.ndarray) -> Expression:
        operands = [self._broadcast(x, tensor, index) for x in inputs_of(tensor)]
        if isinstance(scalar_op_of(tensor), ps.EQ):  # Perhaps PyMC's guard against log 0.
            # PyMC 5 tests the probability, which rounds to 0 long before its logarithm fails.
            if operands[1].number == 0 and (logged := f.log(operands[0])).op != "log":
                operands = [logged, e.constant(-np.inf)]
            if operands[1].number == -np.inf and self._is_finite(operands[0]):
                return e.constant(0.0)
        if self._is_absorbed(tensor, operands):
            return e.constant(_ABSORBING[type(scalar_op_of(tensor))])
        try:
            return scalar_formulas.scalar_formula(tensor, operands)
        except scalar_formulas.NoFormulaError as error:
            raise _unsupported(str(error)) from None

    def _is_absorbed(self, tensor: Variable, operands: list[Expression]) -> bool:
        """Tell whether the range of x proves that 0·x or −∞ + x is never NaN."""
        absorbing = _ABSORBING.get(type(scalar_op_of(tensor)))
        numbers = [x.number for x in operands]
        if absorbing is None or absorbing not in numbers or None not in numbers:
            return False
        ranges = [range_of(x, self._dependence) for x in inputs_of(tensor)]
        if interval.Interval(0.0, 0.0) in ranges and not absorbing:  # PyTensor folds that too.
            return True
        rest = [own for own, number in zip(ranges, numbers, strict=True) if number != absorbing]
        return all(
            x.is_finite or (absorbing and x.high < np.inf and not x.may_be_nan) for x in rest
        )

    def _reduced(self, tensor: Variable, index: np.ndarray) -> Expression:
        name, operand = type(op_of(tensor)).__name__, inputs_of(tensor)[0]
        if name in ("ScalarFromTensor", "TensorFromScalar"):
            return self.at(operand, index)
        if not scalar_formulas.reduction_name(tensor) and name not in _SOFTMAXES:
            raise _unsupported(tensor)
        elements = scalar_formulas.reduced_elements(op_of(tensor), self._dependence.shape(operand))
        if not 0 < elements.shape[1] <= LONGEST_AXIS:
            raise UnsupportedError(
                f"{_NOT_ROW_WISE}, as `{operation_name(tensor)}` joins {elements.shape[1]:,} "
                f"terms in one row, and {LONGEST_AXIS} are the most",
                _ROW_BY_ROW,
            )
        if name not in _SOFTMAXES:
            terms = [self.at(operand, column) for column in elements[index].T]
            return scalar_formulas.reduce(name, terms)
        owner = np.argsort(elements.ravel()) // elements.shape[1]
        weights = [f.exp(self.at(operand, column)) for column in elements[owner[index]].T]
        logs = self.at(operand, index) - f.log(scalar_formulas.reduce("Sum", weights))
        return f.exp(logs) if name == "Softmax" else logs

    def _require_all_in(self, branch: Variable, tensor: Variable, index: np.ndarray) -> None:
        """Where other rows take a branch, its checks bind these rows too."""
        for x in postorder([branch], lambda y: inputs_of(y) if self._structure.bends(y) else ()):
            if isinstance(op_of(x), CheckAndRaise):
                for condition in self._checks.sorted(x)[0]:
                    self._require(condition, tensor, index)

    def _require(self, condition: Variable, checked: Variable, index: np.ndarray) -> None:
        """Give each row its share of a condition. One that fails anywhere makes the total −∞."""
        dependence, structure = self._dependence, self._structure
        shape, whole = dependence.shape(condition), dependence.shape(checked)
        left = structure.unchecked.setdefault(condition, np.ones(dependence.size(condition), bool))
        extra = row_conditions(condition, whole, dependence)
        if extra < 0 or not structure.bends(condition):
            return
        numbers = element_numbers(shape if extra else (*shape, 1))
        for k in range(numbers.shape[-1] if numbers.shape[-1] <= LONGEST_AXIS else 0):
            elements = np.broadcast_to(numbers[..., k], whole).flat[index]
            self.requirements.append(self.at(condition, elements))
            left[elements] = False


def _digest(array: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()
