"""A model as a list of factors of its density, each a plain tensor graph of value variables."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV, support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob import transforms
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RandomVariable

from pymc_polyagamma.errors import NotConjugateError, TooLargeError
from pymc_polyagamma.graph import traversal
from pymc_polyagamma.graph.dependence import Dependence, Variables
from pymc_polyagamma.graph.interval import CHANCE, LARGEST, POSITIVE, REAL, SMALLEST, Interval, hull
from pymc_polyagamma.graph.movement import Shape
from pymc_polyagamma.graph.ranges import range_of
from pymc_polyagamma.graph.traversal import has_named_dims, inputs_of, op_of, postorder, rebuild
from pymc_polyagamma.reading.obstacles import written_name

_COUNTS = [x.rv_type for x in (pm.Poisson, pm.NegativeBinomial, pm.Geometric, pm.HyperGeometric)]
_BOUNDED = [x.rv_type for x in (pm.Categorical, pm.DiscreteUniform, pm.Binomial, pm.BetaBinomial)]
_IMAGES = {
    transforms.LogTransform: POSITIVE,
    transforms.LogOddsTransform: CHANCE,
    transforms.SimplexTransform: CHANCE,
}


def support(
    point: Variable, distribution: Variable, transform: object, dependence: Dependence
) -> Interval:
    """Return an interval that holds `point`, which is finite wherever its prior has a density."""
    op = op_of(distribution)
    if point.type.dtype[0] != "f":
        return _whole_numbers(distribution, dependence)
    if transform is None and isinstance(op, RandomVariable):
        transform = _default_transform(op, distribution)
    if not isinstance(transform, transforms.IntervalTransform):
        own = _IMAGES.get(type(transform)) or range_of(point, dependence)
        return own if own.is_finite else REAL
    lower, upper = transform.args_fn(*inputs_of(distribution))
    low = -LARGEST if lower is None else range_of(pt.as_tensor(lower), dependence).low
    high = LARGEST if upper is None else range_of(pt.as_tensor(upper), dependence).high
    return Interval(  # Without the ends, at which it almost never lies.
        math.nextafter(low, math.inf) if low else SMALLEST,
        math.nextafter(high, -math.inf) if high else -SMALLEST,
    )


def _whole_numbers(distribution: Variable, dependence: Dependence) -> Interval:
    """Return an interval that holds the support of a discrete distribution, as far as is known."""
    op = op_of(distribution)
    op, inputs = getattr(op, "base_rv_op", op), inputs_of(distribution)  # Truncating only narrows.
    if type(op) is pm.Mixture.rv_type:
        return hull(*(_whole_numbers(x, dependence) for x in inputs[2:]))
    if type(op) is pm.Bernoulli.rv_type:
        return Interval(0.0, 1.0)
    if type(op) is pm.DiracDelta.rv_type:
        return range_of(inputs[-1], dependence)
    if type(op) not in (*_COUNTS, *_BOUNDED):
        return REAL
    if type(op) in _COUNTS or op is not op_of(distribution):
        return Interval(0.0, LARGEST) if type(op) is not pm.DiscreteUniform.rv_type else REAL
    own = parameters(distribution)
    if type(op) is pm.Categorical.rv_type:
        return Interval(0.0, dependence.shape(own[0])[-1] - 1.0)
    if type(op) is pm.DiscreteUniform.rv_type:
        found = hull(*(range_of(x, dependence) for x in own))
    else:
        found = hull(Interval(0.0, 0.0), range_of(own[0], dependence))
    return Interval(np.ceil(found.low), np.floor(found.high)) if found.is_finite else REAL


def parameters(distribution: Variable) -> list[Variable]:
    return list(distribution.owner.op.dist_params(distribution.owner))


@dataclass(frozen=True, eq=False)
class Factor:
    """The density of `distribution` at `point`, or a Potential, which is `point` itself.

    A free variable has a `value`, which `transform` maps to `point`; `coordinates` is that value
    as a plain tensor, with its axes in the order of `point`'s.
    """

    name: str
    point: Variable
    distribution: Variable | None = None
    value: Variable | None = None
    coordinates: Variable | None = None
    transform: Any = None
    jacobian: Variable | None = None
    stands_for: "Factor | None" = None  # The factor of which this is a marginal.
    checks_bounds: bool = True

    @property
    def op(self) -> Any:
        return None if self.distribution is None else op_of(self.distribution)

    @property
    def is_observed(self) -> bool:
        """Whether it is, or stands for, a likelihood or a Potential."""
        return self.stands_for.is_observed if self.stands_for else self.value is None

    @property
    def is_partial(self) -> bool:
        """Whether it is the seen or the missing rows of a mixture, or the like, with holes."""
        return isinstance(self.op, PartialObservedRV) and self.op.ndim_supp == 0

    @functools.cached_property
    def kind(self) -> str:
        """The distribution's name, for messages."""
        if self.stands_for:
            return self.stands_for.kind
        return "Potential" if self.distribution is None else written_name(self.distribution)

    @property
    def description(self) -> str:
        if self.stands_for:
            return self.stands_for.description
        if self.distribution is None:
            return f"the Potential {self.name!r}"
        role = "likelihood" if self.value is None else "variable"
        return f"the {self.kind} {role} {self.name!r}"

    def only(self, is_kept: np.ndarray) -> "Factor":
        """Return the likelihood of some rows along the first axis, of the same family if it can."""
        rows = pt.constant(np.flatnonzero(is_kept))
        if not isinstance(self.op, RandomVariable):
            return Factor(self.name, self.logp[rows], stands_for=self)
        own, batch = parameters(self.distribution), self.point.ndim - self.op.ndim_supp
        for k, (x, core) in enumerate(zip(own, self.op.ndims_params, strict=True)):
            own[k] = x[rows] if x.ndim - core == batch and not x.type.broadcastable[0] else x
        node = self.op.make_node(inputs_of(self.distribution)[0], None, *own)
        return replace(self, point=self.point[rows], distribution=node.outputs[1])

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Say where it was, if the model's own arrays turn out not to fit together."""
        try:
            yield
        except MemoryError as error:
            cause = error if isinstance(error, TooLargeError) else "Sample this model with NUTS."
            raise TooLargeError(f"We cannot hold {self.description}. {cause}") from error
        except NotConjugateError:
            raise
        except (AssertionError, IndexError, NotImplementedError, ValueError) as error:
            raise NotConjugateError(
                f"Could not evaluate {self.description}: {str(error).rstrip('.')}. Check its "
                "shapes and indices; after pm.set_data, every container must have the new length."
            ) from error

    @functools.cached_property
    def logp(self) -> Variable:
        """PyMC's own log density, without the Jacobian."""
        return self.checked_logp if self.checks_bounds else _unchecked(self.checked_logp)

    @functools.cached_property
    def checked_logp(self) -> Variable:
        """The same with PyMC's checks of parameters, even if the model turns them off."""
        if self.distribution is None:
            return self.point
        distribution, point, rows = self.distribution, self.point, None
        if self.is_partial:  # PyMC gives a density only to both parts together.
            distribution, is_missing = inputs_of(distribution)
            rows = (is_missing if self.distribution.index else ~is_missing).nonzero()
            point = pt.set_subtensor(pt.zeros_like(is_missing, point.dtype)[rows], point)
        # Without a C compiler, PyMC folds the constants of a derived density with NumPy.
        with pytensor.config.change_flags(cxx=""):
            density = pm.logp(distribution, point, warn_rvs=False)
        density = traversal.inlined(density, inputs_of(distribution), point)
        return density if rows is None else density[rows]


def _unchecked(density: Variable) -> Variable:
    def copy(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
        if isinstance(node.op, CheckParameterValue):
            return [inputs[0]]
        return node.outputs if list(inputs) == node.inputs else traversal.copy_node(node, inputs)

    return rebuild([density], {}, copy)[0]


def rows_shape(factor: Factor, dependence: Dependence, data: Shape, *shapes: Shape) -> Shape:
    """Broadcast the shapes of a factor's data and parameters; the latter must add no rows."""
    size = inputs_of(factor.distribution)[1]  # After the random generator.
    if not hasattr(size.type, "dtype"):
        return np.broadcast_shapes(data, *shapes)
    own = tuple(map(int, dependence.number(size)))
    shape = np.broadcast_shapes(own, data, *shapes)
    if math.prod(shape) != math.prod(np.broadcast_shapes(own, data)):
        raise NotConjugateError(
            f"The parameters of {factor.description} broadcast its shape, {own}, to {shape}, so "
            "each outcome would count many times. Give the outcomes and the predictor the same "
            "shape; a column of outcomes needs `.ravel()`."
        )
    return shape


class ModelGraph:
    """A model's factors, with what they depend on and PyMC's default initial point."""

    def __init__(self, model: pm.Model) -> None:
        self.values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self.dependence = Dependence(self.values)
        self._model = model
        self._copies: dict[Variable, Variable] = {}
        self._drafts: dict[Variable, dict[str, Variable]] = {}
        random_variables = set(model.basic_RVs)
        for rv in postorder(model.basic_RVs):
            if rv in random_variables:
                self._drafts[rv] = self._draft(rv)
        for potential in model.potentials:
            self._drafts[potential] = {"point": rebuild([potential], self._copies)[0]}
        self._lower_drafts()

        factors = {rv: self._factor(rv, draft) for rv, draft in self._drafts.items()}
        self.factors = [factors[x] for x in (*model.basic_RVs, *model.potentials)]
        self.priors = {factor.value: factor for factor in self.factors if factor.value is not None}
        for rv, draft in self._drafts.items():
            if "start" in draft:
                value = model.rvs_to_values[rv]
                with factors[rv].evaluating():
                    start = self.dependence.number(draft["start"])
                self.dependence.point[value] = np.array(start, dtype=value.type.dtype)
                prior = factors[rv]
                self.dependence.ranges[prior.point] = support(
                    prior.point, prior.distribution, prior.transform, self.dependence
                )

    def parents(self, factor: Factor) -> Variables:
        """Return every value variable in a factor, its own included."""
        parameters = inputs_of(factor.distribution) if factor.distribution is not None else ()
        return self.dependence.parents(factor.point, *parameters)

    def name(self, value: Variable) -> str:
        """Return the name that the user gave to a free variable."""
        return self.priors[value].name

    def _draft(self, rv: Variable) -> dict[str, Variable]:
        """Copy a variable's distribution, and let its value stand for it in all later copies."""
        inputs = rebuild(rv.owner.inputs, self._copies)
        distribution = traversal.copy_node(rv.owner, inputs)[rv.index]
        value = self._model.rvs_to_values[rv]
        transform = self._model.rvs_to_transforms.get(rv)
        draft = {"distribution": distribution, "point": rebuild([value], self._copies)[0]}
        if rv in self._model.rvs_to_initial_values:
            start = self._start(rv, distribution)
            draft |= {"coordinates": value, "start": start}
            if transform is not None:
                draft["point"] = transform.backward(value, *inputs)
                draft["jacobian"] = transform.log_jac_det(value, *inputs)
                draft["start"] = transform.forward(start, *inputs)
        if has_named_dims(rv):
            draft["point"] = draft["point"].transpose(*rv.type.dims, missing_dims="ignore")
        self._copies[rv] = draft["point"]
        if draft["point"].type.ndim == rv.type.ndim and not has_named_dims(rv):
            ones = [axis for axis, length in enumerate(rv.type.shape) if length == 1]
            self._copies[rv] = pt.specify_broadcastable(draft["point"], *ones)
        return draft

    def _start(self, rv: Variable, distribution: Variable) -> Variable:
        strategy = self._model.rvs_to_initial_values[rv]
        if strategy is None or isinstance(strategy, str):
            plain = traversal.lowered([distribution])[0] if has_named_dims(rv) else distribution
            start = _support_point(plain)
        elif isinstance(strategy, Variable):
            start = traversal.lowered(rebuild([strategy], self._copies))[0]
        else:
            start = pt.as_tensor(np.asarray(strategy))
        return traversal.with_dims_of(rv, start.astype(rv.type.dtype))

    def _lower_drafts(self) -> None:
        places = [(draft, key) for draft in self._drafts.values() for key in draft]
        tensors = traversal.lowered([draft[key] for draft, key in places])
        for (draft, key), tensor in zip(places, tensors, strict=True):
            draft[key] = tensor

    def _factor(self, rv: Variable, draft: dict[str, Variable]) -> Factor:
        parts = {key: tensor for key, tensor in draft.items() if key != "start"}
        # Named dims can leave a transposition around the distribution; move it onto the point.
        while "distribution" in parts and has_named_dims(rv) and _transposes(parts["distribution"]):
            order = np.argsort(op_of(parts["distribution"]).new_order)
            parts["distribution"] = parts["distribution"].owner.inputs[0]
            for key in parts.keys() & {"point", "coordinates"}:
                parts[key] = parts[key].transpose(*order)
        value = self._model.rvs_to_values[rv] if "start" in draft else None
        transform = self._model.rvs_to_transforms.get(rv)
        checks = self._model.check_bounds
        return Factor(rv.name, value=value, transform=transform, checks_bounds=checks, **parts)


def _transposes(variable: Variable) -> bool:
    op = op_of(variable)
    return isinstance(op, pt.elemwise.DimShuffle) and not op.drop and not op.augment


def _support_point(distribution: Variable) -> Variable:
    """Return PyMC's default start, or a draw from a distribution that has none."""
    try:
        start = support_point(distribution)
    except NotImplementedError:
        return distribution
    known = {x: x for x in inputs_of(distribution)}
    if distribution not in postorder([start], known=known):
        return start
    # It reads the distribution's shape, which is far cheaper to infer than to draw. Rewriting
    # hashes each constant, so the matrices are hidden from it.
    constants = [x for x in postorder([distribution]) if isinstance(x, pt.TensorConstant)]
    hidden = {x: x.type() for x in constants if x.type.ndim > 1}
    shape = rewrite_graph(
        rebuild([distribution.shape], dict(hidden))[0],
        include=("ShapeOpt", "canonicalize"),
        exclude=("constant_folding",),
        clone=False,
    )
    [shape] = rebuild([shape], {blank: x for x, blank in hidden.items()})
    zeros = pt.zeros([shape[i] for i in range(distribution.type.ndim)], distribution.type.dtype)
    return rebuild([start], known | {distribution: zeros})[0]
