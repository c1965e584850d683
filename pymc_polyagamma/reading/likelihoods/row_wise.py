"""Any likelihood or Potential that is a row-wise function of a few predictors, as formulas."""

import functools
from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_polyagamma.core.families.formula import Formula
from pymc_polyagamma.core.formulas import expressions as e
from pymc_polyagamma.core.formulas.expressions import Expression
from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph import movement, steady, traversal
from pymc_polyagamma.graph.dependence import Dependence, Variables
from pymc_polyagamma.graph.traversal import inputs_of, op_of, postorder, rebuild, scalar_op_of
from pymc_polyagamma.reading import concentration, factors, obstacles, ordered_probit
from pymc_polyagamma.reading.likelihoods.conditions import Checks
from pymc_polyagamma.reading.likelihoods.readers import Outcome
from pymc_polyagamma.reading.likelihoods.structure import Structure, are_counts
from pymc_polyagamma.reading.likelihoods.translation import SplitError, Translation
from pymc_polyagamma.reading.obstacles import UnsupportedError

_MOST_FORMULAS = 100
_WORTH_SPLITTING = 200  # With this many rows, each kind of outcome repays a formula of its own.
_NO_ROWS = Formula.of(lambda weight: 0 * weight, summed=[0])
_LOGITS = {"sigmoid", "softplus"}
_LINKS = {*_LOGITS, "exp", "normal_cdf", "log_normal_cdf", "log", "log1p", "log1mexp"}


class RowWise:
    """Reads a factor as `outcomes`, or raises `UnsupportedError`.

    `term` is its log density, row by row, and `checks` are the conditions that no row holds.
    `gaussian` are the variables that might be coefficients. `has_counts` and `has_logit` are the
    signs by which a density that has no dtype is known to be of discrete outcomes.
    """

    def __init__(self, factor: factors.Factor, dependence: Dependence, gaussian: Variables) -> None:
        self._factor, self._dependence = factor, dependence
        density, weights = _rows_and_weights(factor.logp, dependence)
        self.term = density * weights
        plainer = _plainer(density, factor.stands_for or factor)
        self._density = concentration.steady_density(plainer, factor, dependence)
        dependence.learn_shapes([self._density])
        self._weights = np.broadcast_to(weights, dependence.shape(self._density)).ravel()
        self._structure = structure = Structure(dependence, len(self._weights), gaussian)
        structure.bend(steady.tails_in(self._density, dependence))
        self._conditions = Checks(self._density, dependence)
        has_whole_data = structure.has_whole_data(self._density)
        if isinstance(op_of(density), CheckAndRaise):  # As PyMC's own densities end.
            self._require_sound_weights(0 if has_whole_data else -np.inf)
        else:
            self._require_sound_weights(-np.inf)
            has_whole_data |= are_counts(self._weights)
        self._operations: set[str] = set()
        try:
            self.outcomes = list(self._outcomes(np.arange(len(self._weights))))
            self.checks = list(self._checks())
        except RecursionError:
            raise UnsupportedError("is too deep a formula") from None
        self.has_counts = has_whole_data and not self._operations.isdisjoint(_LINKS)
        self.has_counts |= isinstance(op_of(density), CheckAndRaise) and _tests_integers(density)
        self.has_logit = not self._operations.isdisjoint(_LOGITS) and len(self._weights) > 1

    def _require_sound_weights(self, least: float) -> None:
        is_bad = ~np.isfinite(self._weights) | (self._weights < least)
        if is_bad.any():
            raise NotConjugateError(
                f"Row {np.argmax(is_bad)} of {self._factor.description} has the weight "
                f"{self._weights[is_bad][0]:g}. Weights must be finite, and 0 or more."
            )

    def _checks(self) -> Iterator[Variable]:
        for condition, left in list(self._structure.unchecked.items()):
            if self._dependence.is_constant(condition):
                if not np.all(self._dependence.number(condition)):
                    raise NotConjugateError(
                        f"A fixed parameter of {self._factor.description} is out of range. "
                        "model.debug() shows which."
                    )
            elif left.any() and not self._always_holds(condition, np.flatnonzero(left)):
                yield pt.switch(pt.all(condition), 0.0, -np.inf)

    def _always_holds(self, condition: Variable, elements: np.ndarray) -> bool:
        translation = Translation(self._structure, self._conditions)
        try:
            return translation.at(condition, elements).number == 1
        except (SplitError, UnsupportedError):
            return False

    def _outcomes(self, everything: np.ndarray) -> Iterator[Outcome]:
        if not len(everything):
            yield Outcome(_NO_ROWS, [], [pt.constant(self._weights)], rows=everything)
            return
        waiting = [(everything, len(everything) >= _WORTH_SPLITTING)]
        for number, (rows, may_split) in enumerate(waiting):
            if number > _MOST_FORMULAS:
                raise UnsupportedError(f"needs more than {_MOST_FORMULAS} formulas for its rows")
            translation = Translation(self._structure, self._conditions)
            try:
                density = translation.at(self._density, rows)
                is_worth_it = may_split or _has_a_tail(density)
                labels = _two_kinds(density, translation) if is_worth_it else None
                may_split &= labels is None
            except SplitError as split:
                labels = split.labels
            if labels is not None:
                waiting += [(rows[labels == label], may_split) for label in np.unique(labels)]
            elif self._factor.is_observed or density.number != 0 or translation.requirements:
                yield self._outcome(density, translation, rows)

    def _outcome(self, density: Expression, translation: Translation, rows: np.ndarray) -> Outcome:
        weights = self._weights[rows]
        # A row of weight 0 stays, since PyMC has no density wherever that row has none.
        density *= translation.datum(np.sign(weights))
        weights = np.where(weights == 0, 1.0, abs(weights))
        for requirement in dict.fromkeys(translation.requirements):
            density = e.select(requirement, density, -np.inf)
        weight = e.variable("weight")
        density = e.times(weight, density)
        used = list(e.postorder([density], lambda x: x.operands))
        self._operations |= {x.op for x in used}
        inputs = {x: translation.inputs[x] for x in used if x in translation.inputs}
        tensors = {x: whole.ravel()[pt.constant(index)] for x, (whole, index) in inputs.items()}
        predictors = [x for x in inputs if self._structure.may_have_coefficients(inputs[x][0])]
        tensors |= {x: pt.constant(translation.data[x]) for x in used if x in translation.data}
        tensors[weight] = pt.constant(weights, dtype="float64")
        givens = [x for x in tensors if x not in predictors]
        family = Formula(density, predictors + givens, summed=[len(givens) - 1])
        family.shared = [x for x in givens if x in inputs and not np.ptp(inputs[x][1])]
        parts = [tensors[x] for x in predictors], [tensors[x] for x in givens]
        return Outcome(family, *parts, rows=rows)


def _tests_integers(density: Variable) -> bool:
    """`pm.logp` makes a discrete distribution's outcomes integers, and tests their range."""
    tests = (x for x in postorder([inputs_of(density)[0]]) if isinstance(scalar_op_of(x), ps.LT))
    return any(inputs_of(x)[0].type.dtype == "int64" and inputs_of(x)[0].ndim for x in tests)


def _plainer(density: Variable, factor: factors.Factor) -> Variable:
    if factor.kind != "OrderedProbit" or factor.distribution is None:
        return density
    table = obstacles.class_table(factors.parameters(factor.distribution)[-1])
    copies = {x: x for x in postorder([table, factor.point])}
    return rebuild([density], copies | {table: ordered_probit.plainer_probabilities(table)})[0]


def _has_a_tail(density: Expression) -> bool:
    """A tail of a distribution is so costly that only the rows that need it should compute it."""
    return any(x.op == "beta_log_odds" for x in e.postorder([density], lambda x: x.operands))


def _two_kinds(density: Expression, translation: Translation) -> np.ndarray | None:
    """Find data with two values that choose between parts of the formula, as 0 and 1 do."""
    used = list(e.postorder([density], lambda x: x.operands))
    data = [translation.data[x] for x in used if x in translation.data]
    tests = [x.operands[0] for x in used if x.op == "select" and x.operands[0] in translation.data]
    kinds = [np.isneginf(x) for x in data] + [translation.data[x] != 0 for x in tests]
    return next((x for x in kinds if x.any() and not x.all()), None)


def _rows_and_weights(density: Variable, dependence: Dependence) -> tuple[Variable, np.ndarray]:
    """Take off the sums and constant factors around a density, which is summed in the end."""
    weights = np.ones(())
    while density.owner is not None:  # Each turn goes one step down the graph.
        inputs, name = inputs_of(density), type(traversal.core_op_of(density)).__name__
        varying = [x for x in inputs if not dependence.is_constant(x)]
        if len(varying) != 1 or not hasattr(varying[0].type, "broadcastable"):
            break
        [inner], op = varying, scalar_op_of(density)
        shape, whole = dependence.shape(inner), dependence.shape(density)
        others = [np.asarray(dependence.number(x), float) for x in inputs if x is not inner]
        is_reshaped = name in ("DimShuffle", "Reshape") or movement.is_copy(density)
        if (name == "Sum" or is_reshaped) and weights.size == 1:
            weights = weights.reshape(())
        elif isinstance(op, ps.Mul) and shape == whole:
            weights = functools.reduce(np.multiply, others, weights)
        elif isinstance(op, ps.TrueDiv) and shape == whole and inner is inputs[0]:
            weights = weights / others[0]
        elif isinstance(op, ps.Neg):
            weights = -weights
        elif name == "Dot" and dependence.size(density) == 1:
            weights = weights.item() * others[0].reshape(shape)
        elif not movement.is_copy(density):
            break
        density = inner
    return density, weights
