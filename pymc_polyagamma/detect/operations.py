"""The table of operations that keep a tensor affine, and the pass that turns graphs into forms.

Affinity is proved from this table alone. An operation that it lacks is never taken to be linear.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise
from scipy.sparse import csr_array, eye_array, issparse, kron

from pymc_polyagamma.compat import indexed_part
from pymc_polyagamma.detect.dependence import Dependence
from pymc_polyagamma.detect.effects import EffectTable
from pymc_polyagamma.detect.evaluate import evaluate
from pymc_polyagamma.detect.forms import Form, end_to_end
from pymc_polyagamma.detect.movement import (
    data_inputs,
    element_numbers,
    is_copy,
    is_increment,
    sources,
)
from pymc_polyagamma.detect.traversal import core_op_of, inputs_of, postorder, scalar_op_of
from pymc_polyagamma.detect.values import Scaled, ValueTable


@dataclass(frozen=True)
class Rule:
    """How a tensor is affine in some of its inputs.

    It is affine in its `terms` jointly, and linear in any one of its `factors`. Its `modifiers`
    multiply the others in some way that is not linear, and any input in none of these is constant.
    """

    build: Callable[["Linearizer", Variable], Form]
    terms: Sequence[Variable] = ()
    factors: Sequence[Variable] = ()
    modifiers: Sequence[Variable] = ()


class Linearizer:
    """Writes tensors as forms, given where each coefficient variable starts in β."""

    def __init__(self, dependence: Dependence, starts: dict[Variable, int], size: int) -> None:
        self.dependence = dependence
        self.values = ValueTable(dependence)
        self.effects = EffectTable(size, self.values)
        self._coefficients = frozenset(starts)
        self._forms = {
            value: Form.of_effects(element_numbers(dependence.point[value].shape, start))
            for value, start in starts.items()
        }

    def form(self, tensor: Variable) -> Form:
        """Return the form of a tensor, which must have been proved affine in the coefficients."""
        if tensor not in self._forms:
            with np.errstate(all="ignore"):
                for variable in postorder([tensor], self._operands, known=self._forms):
                    self._forms[variable] = self._build(variable)
        return self._forms[tensor]

    def carrier(self, factors: Sequence[Variable]) -> int | None:
        """Return which of the factors of a product is best written as a form, if any is."""
        parents = [self.dependence.parents(factor) for factor in factors]
        holding = [i for i, found in enumerate(parents) if found & self._coefficients]
        varying = holding or [i for i, found in enumerate(parents) if found]
        return varying[0] if len(varying) == 1 else None

    def _rule(self, variable: Variable) -> Rule | None:
        if self.dependence.is_constant(variable):
            return None
        rule = rule_for(variable, self.dependence)
        if rule is None or self.dependence.parents(variable) & self._coefficients:
            return rule
        # In θ alone, sums and multiples are worth following, since they add no values.
        if self.dependence.parents(*rule.modifiers):
            return None
        return None if rule.factors and self.carrier(rule.factors) is None else rule

    def _operands(self, variable: Variable) -> Sequence[Variable]:
        rule = self._rule(variable)
        if rule is None:
            return []
        return [rule.factors[self.carrier(rule.factors) or 0]] if rule.factors else rule.terms

    def _build(self, variable: Variable) -> Form:
        if rule := self._rule(variable):
            return rule.build(self, variable)
        assert not self.dependence.parents(variable) & self._coefficients
        return self.effects.form(self.values.scaled(variable))


def rule_for(variable: Variable, dependence: Dependence) -> Rule | None:
    """Look a tensor's operation up in the table."""
    if moved := data_inputs(variable, dependence):
        return Rule(_move, terms=moved)
    if variable.owner is None or not getattr(variable.type, "dtype", "").startswith(("f", "i")):
        return None
    inputs = variable.owner.inputs
    if is_increment(variable):
        is_fixed = all(map(dependence.is_constant, inputs[2:]))
        is_sum = not getattr(variable.owner.op, "ignore_duplicates", False)
        return Rule(_increment, terms=inputs[:2]) if is_fixed and is_sum else None
    if (scalar_op := scalar_op_of(variable)) is not None:
        make = _ELEMENTWISE.get(type(scalar_op))
    else:
        is_dot = type(core_op_of(variable)).__name__ == "Dot"  # Perhaps batched.
        make = _OPERATIONS.get("Dot" if is_dot else type(variable.owner.op).__name__)
    return make(variable) if make else None


def _move(linear: Linearizer, variable: Variable) -> Form:
    forms = [linear.form(x) for x in data_inputs(variable, linear.dependence)]
    if is_copy(variable):
        return forms[0]
    index = sources(variable, [form.shape for form in forms], linear.dependence)
    return linear.effects.take(end_to_end(forms), index)


def _sum_of(linear: Linearizer, forms: Sequence[Form]) -> Form:
    shapes = [form.shape for form in forms]
    return functools.reduce(operator.add, (linear.effects.broadcast(x, *shapes) for x in forms))


def _add(linear: Linearizer, variable: Variable) -> Form:
    return _sum_of(linear, [linear.form(x) for x in variable.owner.inputs])


def _subtract(linear: Linearizer, variable: Variable) -> Form:
    left, right = map(linear.form, variable.owner.inputs)
    return _sum_of(linear, [left, right.negated()])


def _negate(linear: Linearizer, variable: Variable) -> Form:
    return linear.form(variable.owner.inputs[0]).negated()


def _split_product(linear: Linearizer, variable: Variable) -> tuple[Form, Scaled]:
    factors = list(variable.owner.inputs)
    form = linear.form(factors.pop(linear.carrier(factors) or 0))
    return form, functools.reduce(linear.values.multiply, map(linear.values.scaled, factors))


def _multiply(linear: Linearizer, variable: Variable) -> Form:
    return linear.effects.multiply(*_split_product(linear, variable))


def _divide(linear: Linearizer, variable: Variable) -> Form:
    numerator, denominator = variable.owner.inputs
    reciprocal = linear.values.power(linear.values.scaled(denominator), -1)
    return linear.effects.multiply(linear.form(numerator), reciprocal)


def _switch(linear: Linearizer, variable: Variable) -> Form:
    """Choose by a condition that θ sets; a constant one is mere data movement."""
    condition, *branches = variable.owner.inputs
    values, zero = linear.values, Scaled.constant(0.0)
    tests = (ps.neq, ps.eq)
    masks = [values.apply(Elemwise(x), values.scaled(condition), zero, key=x) for x in tests]
    return _sum_of(linear, list(map(linear.effects.multiply, map(linear.form, branches), masks)))


def _increment(linear: Linearizer, variable: Variable) -> Form:
    base, increment = map(linear.form, variable.owner.inputs[:2])
    givens = linear.dependence.point | {variable.owner.inputs[0]: element_numbers(base.shape)}
    indices = {x: linear.dependence.number(x) for x in variable.owner.inputs[2:]}
    targets = np.asarray(evaluate(indexed_part(variable.owner), givens | indices))
    return base + increment.broadcast(targets.shape).added_into(targets, base.shape)


def _sum(linear: Linearizer, variable: Variable) -> Form:
    form = linear.form(variable.owner.inputs[0])
    axes = variable.owner.op.axis
    return form.summed(range(len(form.shape)) if axes is None else axes)


def _cumulative_sum(linear: Linearizer, variable: Variable) -> Form:
    form, axis = linear.form(variable.owner.inputs[0]), variable.owner.op.axis
    shape = (form.size,) if axis is None else form.shape
    axis = (axis or 0) % len(shape)
    before, after = (eye_array(int(np.prod(x))) for x in (shape[:axis], shape[axis + 1 :]))
    running = kron(before, kron(csr_array(np.tri(shape[axis])), after, "csr"), "csr")
    return form.mixed(csr_array(running), shape)


def _dot(linear: Linearizer, variable: Variable) -> Form:
    inputs = variable.owner.inputs
    on_right = linear.carrier(inputs) == 1
    form, other = linear.form(inputs[on_right]), linear.values.scaled(inputs[not on_right])
    if len(form.shape) > 2 or len(other.shape) > 2:
        return _batched_dot(linear, form, other, on_right)
    shape = (*other.shape[:-1], *form.shape[1:]) if on_right else form.shape[:-1] + other.shape[1:]
    if not on_right:
        form, other = form.transposed(), other.map(lambda array: array.T)
    if len(form.shape) == 1:
        form = replace(form, shape=(form.size, 1))
    if not issparse(other.scale):
        other = other.map(np.atleast_2d)
    product = linear.effects.matrix_product(other, form)
    return replace(product if on_right else product.transposed(), shape=shape)


def _batched_dot(linear: Linearizer, form: Form, other: Scaled, on_right: bool) -> Form:
    """Multiply stacks of matrices, as a sum over the middle axis of an elementwise product."""
    form_axis, other_axis = (-3, -1) if on_right else (-1, -3)
    form = form.take(np.expand_dims(element_numbers(form.shape), form_axis))
    terms = linear.effects.multiply(form, other.map(lambda x: np.expand_dims(x, other_axis)))
    product = terms.summed([len(terms.shape) - 2])
    return product if other.is_constant else linear.effects.collapsed(product)


def _of_terms(build: Callable[[Linearizer, Variable], Form]) -> Callable[[Variable], Rule]:
    return lambda variable: Rule(build, terms=inputs_of(variable))


def _of_factors(build: Callable[[Linearizer, Variable], Form]) -> Callable[[Variable], Rule]:
    return lambda variable: Rule(build, factors=inputs_of(variable))


_ELEMENTWISE: dict[type, Callable[[Variable], Rule | None]] = {
    ps.Add: _of_terms(_add),
    ps.Sub: _of_terms(_subtract),
    ps.Neg: _of_terms(_negate),
    ps.Mul: _of_factors(_multiply),
    ps.TrueDiv: lambda x: Rule(_divide, terms=inputs_of(x)[:1], modifiers=inputs_of(x)[1:]),
    ps.Switch: lambda x: Rule(_switch, terms=inputs_of(x)[1:], modifiers=inputs_of(x)[:1]),
}

_OPERATIONS: dict[str, Callable[[Variable], Rule | None]] = {
    "CumOp": lambda x: _of_terms(_cumulative_sum)(x) if x.owner.op.mode == "add" else None,
    "Dot": _of_factors(_dot),  # The dense and the sparse operation share this name.
    "StructuredDot": _of_factors(_dot),
    "Sum": _of_terms(_sum),
}
