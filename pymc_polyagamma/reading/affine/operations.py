"""The operations that keep a tensor affine, and the pass that turns graphs into forms.

Affinity is proved from this table alone. An operation that it lacks is never taken to be linear.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.blockwise import Blockwise
from scipy.sparse import issparse

from pymc_polyagamma.compat import indexed_part
from pymc_polyagamma.core import record, state
from pymc_polyagamma.graph import movement, traversal
from pymc_polyagamma.graph.dependence import Dependence, Variables
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import inputs_of
from pymc_polyagamma.reading.affine import cumulation, effect_table, value_table
from pymc_polyagamma.reading.affine.forms import Form, end_to_end

_FEW_SUMS = 4
# An index that θ sets costs one value for each pair of an input and an output element.
_MOST_INDICATORS = 1_000_000


class Algebra:
    """The operations. Each is given its output, and the forms of its terms or of its `carrier`."""

    def __init__(self, dependence: Dependence, coefficients: Variables, size: int) -> None:
        self.dependence, self.coefficients = dependence, coefficients
        self.values = value_table.ValueTable(dependence)
        self.effects = effect_table.EffectTable(size, self.values)

    def carrier(self, factors: Sequence[Variable]) -> int | None:
        """Return which of the factors of a product is best written as a form, if any is."""
        parents = [self.dependence.parents(factor) for factor in factors]
        holding = [i for i, found in enumerate(parents) if found & self.coefficients]
        varying = holding or [i for i, found in enumerate(parents) if found]
        return varying[0] if len(varying) == 1 else None

    def move(self, variable: Variable, *forms: Form) -> Form:
        if movement.is_copy(variable):
            return forms[0]
        index = movement.sources(variable, [form.shape for form in forms], self.dependence)
        return self.effects.take(end_to_end(forms), index)

    def add(self, variable: Variable, *forms: Form) -> Form:
        shapes = [form.shape for form in forms]
        return functools.reduce(operator.add, (self.effects.broadcast(x, *shapes) for x in forms))

    def subtract(self, variable: Variable, left: Form, right: Form) -> Form:
        return self.add(variable, left, right.negated())

    def keep(self, variable: Variable, form: Form) -> Form:
        return form

    def negate(self, variable: Variable, form: Form) -> Form:
        return form.negated()

    def multiply(self, variable: Variable, form: Form) -> Form:
        factors = list(variable.owner.inputs)
        del factors[self.carrier(factors) or 0]
        scaled = map(self.values.scaled, factors)
        return self.effects.multiply(form, functools.reduce(self.values.multiply, scaled))

    def divide(self, variable: Variable, form: Form) -> Form:
        reciprocal = self.values.power(self.values.scaled(variable.owner.inputs[1]), -1)
        return self.effects.multiply(form, reciprocal)

    def switch(self, variable: Variable, *branches: Form) -> Form:
        """Choose by a condition that θ sets; a constant one is mere data movement."""
        operands = self.values.scaled(variable.owner.inputs[0]), value_table.Scaled.constant(0.0)
        masks = [self.values.mask(test, *operands) for test in (pt.neq, pt.eq)]
        return self.add(variable, *map(self.effects.multiply, branches, masks))

    def increment(self, variable: Variable, base: Form, added: Form) -> Form:
        givens = self.dependence.point | {
            variable.owner.inputs[0]: movement.element_numbers(base.shape)
        }
        indices = {x: self.dependence.number(x) for x in variable.owner.inputs[2:]}
        targets = np.asarray(evaluate(indexed_part(variable.owner), givens | indices))
        added = added.take(np.broadcast_to(movement.element_numbers(added.shape), targets.shape))
        return base + added.added_into(targets, base.shape)

    def total(self, variable: Variable, form: Form) -> Form:
        axes = variable.owner.op.axis
        summed = form.summed(range(len(form.shape)) if axes is None else axes)
        # As one effect, a sum over a whole variable leaves the rows that use it sparse.
        is_long = summed.size <= _FEW_SUMS and form.size > record.LONG_EFFECT * summed.size
        return self.effects.collapsed(summed) if is_long else summed

    def cumulative_sum(self, variable: Variable, form: Form) -> Form:
        return cumulation.cumulated(form, variable.owner.op.axis, self.effects)

    def dot(self, variable: Variable, form: Form) -> Form:
        inputs = variable.owner.inputs
        on_right = self.carrier(inputs) == 1
        return self._product(form, self.values.scaled(inputs[not on_right]), on_right)

    def _product(self, form: Form, other: value_table.Scaled, on_right: bool) -> Form:
        """Return ``other @ form``, or ``form @ other``."""
        if len(form.shape) > 2 or len(other.shape) > 2:
            return self._batched_dot(form, other, on_right)
        shape = other.shape[:-1] + form.shape[1:] if on_right else form.shape[:-1] + other.shape[1:]
        if not on_right:
            form, other = form.transposed(), other.map(lambda array: array.T)
        if len(form.shape) == 1:
            form = replace(form, shape=(form.size, 1))
        if not issparse(other.scale):
            other = other.map(np.atleast_2d)
        product = self.effects.matrix_product(other, form)
        return replace(product if on_right else product.transposed(), shape=shape)

    def _batched_dot(self, form: Form, other: value_table.Scaled, on_right: bool) -> Form:
        """Multiply stacks of matrices, as a sum over the middle axis of an elementwise product."""
        form_axis, other_axis = (-3, -1) if on_right else (-1, -3)
        form = form.take(np.expand_dims(movement.element_numbers(form.shape), form_axis))
        terms = self.effects.multiply(form, other.map(lambda x: np.expand_dims(x, other_axis)))
        product = terms.summed([len(terms.shape) - 2])
        return product if other.is_constant else self.effects.collapsed(product)

    def solve(self, variable: Variable, form: Form) -> Form:
        matrix = variable.owner.inputs[0]
        solver = Blockwise(traversal.matrix_solver(traversal.core_op_of(variable)))
        inverse = solver(matrix, np.eye(self.dependence.shape(matrix)[0]))
        return self._product(form, self.values.scaled(inverse), on_right=True)

    def select(self, variable: Variable, form: Form) -> Form:
        """Index by integers that θ sets, as a product with a matrix of indicators."""
        numbers = pt.constant(movement.element_numbers(form.shape))
        chosen = self.values.scaled(variable.owner.op(numbers, *variable.owner.inputs[1:]))
        candidates = value_table.Scaled.constant(np.arange(form.size))
        indicators = self.values.mask(pt.eq, chosen.map(lambda x: x.reshape(-1, 1)), candidates)
        picked = self.effects.matrix_product(indicators, replace(form, shape=(form.size, 1)))
        return replace(picked, shape=chosen.shape)


@dataclass(frozen=True)
class Rule:
    """How a tensor is affine in some of its inputs.

    It is affine in its `terms` jointly, and linear in any one of its `factors`. Its `modifiers`
    multiply the others in some way that is not linear, and any input in none of these is constant.
    """

    build: Callable[..., Form]
    terms: Sequence[Variable] = ()
    factors: Sequence[Variable] = ()
    modifiers: Sequence[Variable] = ()


class Linearizer(Algebra):
    """Writes tensors as forms, given where each coefficient variable starts in β."""

    def __init__(self, dependence: Dependence, starts: dict[Variable, int], size: int) -> None:
        super().__init__(dependence, frozenset(starts), size)
        self._forms: dict[Variable, Form] = {}
        for value, start in starts.items():
            shape = dependence.point[value].shape
            if isinstance(sums := dependence.charts.get(value), state.RunningSums):
                self._forms[value] = cumulation.differences(sums, shape, start)
            else:
                self._forms[value] = Form.of_effects(movement.element_numbers(shape, start))

    def form(self, tensor: Variable) -> Form:
        """Return the form of a tensor, which must have been proved affine in the coefficients."""
        with np.errstate(all="ignore"):
            for variable in traversal.postorder([tensor], self._operands, known=self._forms):
                self._forms[variable] = self._build(variable)
        return self._forms[tensor]

    def cumulative_sums(self, tensors: Sequence[Variable]) -> list[Variable]:
        """List those on the way to some affine tensors that have no other inside them."""
        found: list[Variable] = []
        after: set[Variable] = set()
        for variable in traversal.postorder(tensors, self._operands):
            if not after.isdisjoint(inputs_of(variable)):
                after.add(variable)
            elif (rule := self._rule(variable)) and rule.build is Algebra.cumulative_sum:
                after.add(variable)
                found.append(variable)
        return found

    def _rule(self, variable: Variable) -> Rule | None:
        if self.dependence.is_constant(variable):
            return None
        rule = rule_for(variable, self.dependence)
        if rule is None or self.dependence.parents(variable) & self.coefficients:
            return rule
        # In θ alone, sums and multiples are worth following, since they add no values.
        if self.dependence.parents(*rule.modifiers) or rule.build is Algebra.cumulative_sum:
            return None
        return None if rule.factors and self.carrier(rule.factors) is None else rule

    def _operands(self, variable: Variable) -> Sequence[Variable]:
        rule = self._rule(variable)
        if rule is None:
            return []
        return [rule.factors[self.carrier(rule.factors) or 0]] if rule.factors else rule.terms

    def _build(self, variable: Variable) -> Form:
        if rule := self._rule(variable):
            return rule.build(self, variable, *(self._forms[x] for x in self._operands(variable)))
        assert not self.dependence.parents(variable) & self.coefficients
        return self.effects.form(self.values.scaled(variable))


def rule_for(variable: Variable, dependence: Dependence) -> Rule | None:
    """Look a tensor's operation up in the table."""
    if moved := movement.data_inputs(variable, dependence):
        return Rule(Algebra.move, terms=moved)
    if variable.owner is None or not dependence.has_fixed_shapes(variable):
        return None
    if not getattr(variable.type, "dtype", "").startswith(("f", "i")):
        return None
    inputs = variable.owner.inputs
    if movement.is_increment(variable):
        is_fixed = all(map(dependence.is_constant, inputs[2:]))
        is_sum = not getattr(variable.owner.op, "ignore_duplicates", False)
        return Rule(Algebra.increment, terms=inputs[:2]) if is_fixed and is_sum else None
    if (scalar_op := traversal.scalar_op_of(variable)) is not None:
        make = _ELEMENTWISE.get(type(scalar_op))
    else:
        core = type(traversal.core_op_of(variable)).__name__
        is_batched = traversal.core_op_of(variable) is not variable.owner.op
        make = None if is_batched and core not in _MAY_BE_BATCHED else _OPERATIONS.get(core)
    return make(variable, dependence) if make else None


def affine_inputs(variable: Variable, dependence: Dependence) -> list[Variable]:
    """List those terms and factors of a tensor that depend on some value variable."""
    rule = rule_for(variable, dependence) if dependence.parents(variable) else None
    return [x for x in (*rule.terms, *rule.factors) if dependence.parents(x)] if rule else []


def _division(x: Variable, dependence: Dependence) -> Rule:
    return Rule(Algebra.divide, terms=inputs_of(x)[:1], modifiers=inputs_of(x)[1:])


def _switch(x: Variable, dependence: Dependence) -> Rule:
    return Rule(Algebra.switch, terms=inputs_of(x)[1:], modifiers=inputs_of(x)[:1])


def _power(x: Variable, dependence: Dependence) -> Rule | None:
    base, exponent = inputs_of(x)
    return Rule(Algebra.keep, terms=[base]) if dependence.scalar(exponent) == 1 else None


def _cumulation(x: Variable, dependence: Dependence) -> Rule | None:
    return Rule(Algebra.cumulative_sum, terms=inputs_of(x)) if x.owner.op.mode == "add" else None


def _solution(x: Variable, dependence: Dependence) -> Rule | None:
    matrix, right_side = inputs_of(x)
    is_single = matrix.type.ndim == 2
    return Rule(Algebra.solve, terms=[right_side], modifiers=[matrix]) if is_single else None


def _selection(x: Variable, dependence: Dependence) -> Rule | None:
    source, *indices = inputs_of(x)
    if dependence.is_random(x):
        return None
    is_small = math.prod(dependence.shape(source) + dependence.shape(x)) <= _MOST_INDICATORS
    return Rule(Algebra.select, terms=[source], modifiers=indices) if is_small else None


_Entry = Callable[[Variable, Dependence], Rule | None]

_ELEMENTWISE: dict[type, _Entry] = {
    ps.Add: lambda x, _: Rule(Algebra.add, terms=inputs_of(x)),
    ps.Sub: lambda x, _: Rule(Algebra.subtract, terms=inputs_of(x)),
    ps.Neg: lambda x, _: Rule(Algebra.negate, terms=inputs_of(x)),
    ps.Mul: lambda x, _: Rule(Algebra.multiply, factors=inputs_of(x)),
    ps.TrueDiv: _division,
    ps.Switch: _switch,
    ps.Pow: _power,
}

# By name: the dense and the sparse `Dot` share theirs, and some exist in only one version.
_OPERATIONS: dict[str, _Entry] = {
    "CumOp": _cumulation,
    "Sum": lambda x, _: Rule(Algebra.total, terms=inputs_of(x)),
    **dict.fromkeys(["Dot", "StructuredDot"], lambda x, _: Rule(Algebra.dot, factors=inputs_of(x))),
    **dict.fromkeys(["CholeskySolve", "Solve", "SolveTriangular"], _solution),
    **dict.fromkeys(["AdvancedSubtensor", "AdvancedSubtensor1", "Subtensor"], _selection),
}
_MAY_BE_BATCHED = ("CholeskySolve", "Dot", "Solve", "SolveTriangular")
