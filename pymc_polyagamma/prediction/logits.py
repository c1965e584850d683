"""A likelihood as prediction sees it: its logits, and the labels of its rows."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_polyagamma.errors import NotConjugateError
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import inputs_of, op_name
from pymc_polyagamma.reading.factors import parameters
from pymc_polyagamma.reading.likelihoods.links import Links
from pymc_polyagamma.reading.likelihoods.readers import read_outcome
from pymc_polyagamma.running.replay import Replay

# PyMC splits an outcome with missing values in two, and gives the observed part this suffix.
_OBSERVED = "_observed"


def observed_variable(model: Any, var_name: str | None, prefers_discrete: bool = True) -> Variable:
    """Return the one that is named, or the only one."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    if var_name in (x.name for x in model.potentials) or (model.potentials and not observed):
        raise NotConjugateError(
            "A Potential has no outcomes to predict. Build the model again with an observed "
            "variable in its place, and pass that as model=, with the same draws."
        )
    discrete = [x for x, rv in observed.items() if rv.dtype[0] != "f" and prefers_discrete]
    named = [name for name in (var_name, f"{var_name}{_OBSERVED}") if name in observed][:1]
    candidates = discrete or list(observed) if var_name is None else named
    if len(candidates) != 1:
        raise ValueError(f"var_name must be one of the observed variables, {list(observed)}.")
    return observed[candidates[0]]


class Observed:
    """One observed variable of a model, read without regard to the priors."""

    def __init__(self, replay: Replay, rv: Variable, with_missing: bool = True) -> None:
        self._model, self.name, self._factor = replay.model, rv.name, replay.factor(rv)
        self.kind, op = self._factor.kind, self._factor.op
        if with_missing and self.whole_name != self.name and isinstance(op, RandomVariable):
            rng, _, *own = inputs_of(self._factor.distribution)
            whole = op.make_node(rng, None, *map(_with_missing_rows, own)).outputs[1]
            self._factor = dataclasses.replace(self._factor, distribution=whole)
        self.has_classes = isinstance(op, pm.Categorical | pm.Multinomial)
        self.is_classifier = self.has_classes or isinstance(op, pm.Bernoulli | pm.Binomial)
        outcome = read_outcome(self._factor, Links(replay.dependence, self._factor.description))
        self.outcome = outcome if outcome and outcome.family.is_augmented else None

    @property
    def probability(self) -> Variable:
        """A classifier's probability of a success, or of each class."""
        return parameters(self._factor.distribution)[-1]

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of the observations, without a Multinomial's classes."""
        shape = np.shape(evaluate(self._factor.point))
        return shape[:-1] if isinstance(self._factor.op, pm.Multinomial) else shape

    @property
    def whole_name(self) -> str:
        """The name of the whole outcome, of which this may be only the known part."""
        whole = self.name.removesuffix(_OBSERVED)
        return whole if f"{whole}_unobserved" in self._model.named_vars else self.name


def _with_missing_rows(parameter: Variable) -> Variable:
    """Undo PyMC's broadcasting of a parameter to the outcome, and its choice of known rows."""
    for operation in ("AdvancedSubtensor", "Alloc"):
        if op_name(parameter).startswith(operation):
            parameter = inputs_of(parameter)[0]
    return parameter


def labels_of(
    model: Any, name: str, shape: Sequence[int], data: Any = None, has_classes: bool = False
) -> dict[str, np.ndarray]:
    """Return the labels along each dim. New `data` label their rows by any pandas index."""
    known = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)][: len(shape)]
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(known)]
    if has_classes and known[-1] is None:
        dims[-1] = f"{name}_class"
    found = {}
    for axis, (dim, length) in enumerate(zip(dims, shape, strict=True)):
        labels = model.coords.get(dim)
        for key, value in data.items() if data and len(dims) > has_classes else ():
            own = model.named_vars_to_dims.get(key, (None,))[:1]
            if own == (dim,) or (axis == 0 and own == (None,) and np.shape(value)[:1] == (length,)):
                if isinstance(value, pd.Series | pd.DataFrame):
                    labels = value.index
                    break
                labels = None  # These are other rows than the model's.
        fits = labels is not None and len(labels) == length
        found[dim] = _as_array(labels) if fits else np.arange(length)
    return found


def posterior_of(idata: Any) -> xr.Dataset:
    """Return the posterior group of ArviZ data, or the dataset itself."""
    posterior = getattr(idata, "posterior", idata)
    posterior = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
    if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
        raise TypeError("Expected a LaplaceFit, or ArviZ data with a posterior by chain and draw.")
    if posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            "Bambi rewrites its intercept after sampling, so these draws no longer fit its PyMC "
            "model. Pass the Bambi model to predict(), or use Bambi's own model.predict."
        )
    return posterior


def _as_array(labels: Sequence[Any]) -> np.ndarray:
    """Keep labels that are tuples whole."""
    if isinstance(labels, pd.Index):
        return labels.to_numpy()
    array = np.fromiter(labels, object, len(labels))
    return array if any(isinstance(label, tuple) for label in labels) else np.array(labels)
