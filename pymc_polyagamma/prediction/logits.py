"""A likelihood's logits, evaluated at each draw of a posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import has_named_dims, inputs_of, lowered, postorder, rebuild
from pymc_polyagamma.reading.factors import ModelGraph, parameters
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.readers import read_outcome

Samples = Mapping[Variable, np.ndarray]

# PyMC splits an outcome with missing values in two, and gives the observed part this suffix.
_OBSERVED = "_observed"


class Observed:
    """One observed variable of a model, read without regard to the priors."""

    def __init__(self, model: Any, var_name: str | None) -> None:
        self._model = model
        graph = ModelGraph(model)
        observed = {rv.name for rv in model.observed_RVs}
        factors = {factor.name: factor for factor in graph.factors if factor.name in observed}
        discrete = (rv.name for rv in model.observed_RVs if not rv.dtype.startswith("float"))
        ours = list(discrete) or list(factors)
        named = [name for name in (var_name, f"{var_name}{_OBSERVED}") if name in factors][:1]
        candidates = ours if var_name is None else named
        if var_name in (x.name for x in model.potentials) or (model.potentials and not factors):
            raise NotConjugateError(
                "A Potential has no outcomes to predict. Build the model again with an observed "
                "variable in its place, and pass that as model=, with the same draws."
            )
        if len(candidates) != 1:
            raise ValueError(f"var_name must be one of the observed variables, {list(factors)}.")
        self.name = candidates[0]
        self._factor = factor = factors[self.name]
        self.kind = factor.kind
        self.has_classes = isinstance(factor.op, pm.Categorical | pm.Multinomial)
        self.is_classifier = self.has_classes or isinstance(factor.op, pm.Bernoulli | pm.Binomial)
        links = Links(graph.dependence, factor.description)
        outcome = read_outcome(factor, links)
        is_plain = outcome and outcome.family.is_augmented
        self.outcome = outcome if is_plain else None

    @property
    def probability(self) -> Variable:
        """A classifier's probability of a success, or of each class."""
        return self.with_missing_rows(parameters(self._factor.distribution)[-1])

    @property
    def outcomes(self) -> np.ndarray:
        return np.asarray(evaluate(self._factor.point))

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the observations, without a Multinomial's classes."""
        shape = self.outcomes.shape
        return shape[:-1] if isinstance(self._factor.op, pm.Multinomial) else shape

    @property
    def whole_name(self) -> str:
        """The name of the whole outcome, of which this may be only the known part."""
        whole = self.name.removesuffix(_OBSERVED)
        return whole if f"{whole}_unobserved" in self._model.named_vars else self.name

    def with_missing_rows(self, parameter: Variable) -> Variable:
        """Undo PyMC's broadcasting of a parameter to the outcome, and its choice of known rows."""
        if self.whole_name != self.name:
            for operation in ("AdvancedSubtensor", "Alloc"):
                if parameter.owner and type(parameter.owner.op).__name__.startswith(operation):
                    parameter = parameter.owner.inputs[0]
        return parameter

    def labelled(self, name: str, shape: Sequence[int]) -> tuple[list[str], dict[str, Any]]:
        """Return the dims and coords for rows of this shape, and then classes if it has them."""
        known = list(self._model.named_vars_to_dims.get(name, ()))
        known += [None] * (len(shape) - len(known))
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(known[: len(shape)])]
        if self.has_classes and known[len(shape) - 1] is None:
            dims[-1] = f"{name}_class"
        coords = {}
        for dim, length in zip(dims, shape, strict=True):
            labels = self._model.coords.get(dim)
            fits = labels is not None and len(labels) == length
            coords[dim] = _as_array(labels) if fits else np.arange(length)
        return dims, coords

    def value_draws(self, posterior: xr.Dataset, outputs: Sequence[Variable]) -> Samples:
        """Return, with the chains end to end, the value variables that `outputs` depend on."""
        model = self._model
        stand_ins = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        values = [v for v in postorder(outputs) if v in model.value_vars]
        if not values:
            raise ValueError(f"The likelihood {self.name!r} depends on no free variable.")
        forward = lowered(rebuild([_forward(model, value) for value in values], dict(stand_ins)))
        needed = [v for v in postorder(forward) if v in stand_ins.values()]
        draws = at_each_draw(forward, {v: _flattened(posterior, v) for v in needed})
        return dict(zip(values, draws, strict=True))


def posterior_of(idata: Any) -> xr.Dataset:
    """Return the posterior group of ArviZ data, or the dataset itself."""
    posterior = getattr(idata, "posterior", idata)
    posterior = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
    if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
        raise TypeError("Expected a LaplaceFit, or ArviZ data with a posterior by chain and draw.")
    if posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "Bambi rewrites its intercept after sampling, so these draws no longer fit its PyMC "
            "model. Use Bambi's own model.predict."
        )
    return posterior


def at_each_draw(
    outputs: Sequence[Variable], draws: Samples, data: Mapping[Variable, np.ndarray] | None = None
) -> list[np.ndarray]:
    """Evaluate graphs at each draw of some variables, with any new data, and stack the results."""
    varying = set(draws)
    for variable in postorder(outputs, known=draws):
        if varying.intersection(inputs_of(variable)):
            varying.add(variable)
    # What no draw changes, such as a fixed kernel's Cholesky factor, is computed once.
    fixed = list({x for v in varying for x in inputs_of(v) if x.owner} - varying)
    constants = {**(data or {}), **dict(zip(fixed, evaluate(fixed, data), strict=True))}
    points = (dict(zip(draws, x, strict=True)) for x in zip(*draws.values(), strict=True))
    rows = [evaluate(outputs, constants | point) for point in points]
    return [np.stack(column) for column in zip(*rows, strict=True)]


def _forward(model: Any, value: Variable) -> Variable:
    rv = model.values_to_rvs[value]
    transform = model.rvs_to_transforms[rv]
    result = transform.forward(rv, *rv.owner.inputs) if transform else rv
    return result.transpose(*value.type.dims) if has_named_dims(value) else result


def _flattened(posterior: xr.Dataset, variable: Variable) -> np.ndarray:
    if variable.name not in posterior:
        raise ValueError(f"The posterior has no draws of {variable.name!r}, which the logits need.")
    draws = posterior[variable.name].transpose("chain", "draw", ...).values
    return draws.reshape(-1, *draws.shape[2:])


def _as_array(labels: Sequence[Any]) -> np.ndarray:
    """Keep labels that are tuples whole."""
    array = np.fromiter(labels, object, len(labels))
    return array if any(isinstance(label, tuple) for label in labels) else np.array(labels)
