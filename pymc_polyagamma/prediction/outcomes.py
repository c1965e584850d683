"""Draws from the posterior predictive distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable

from pymc_polyagamma.baselines.approximation import LaplaceFit
from pymc_polyagamma.compat import arviz_data
from pymc_polyagamma.graph.evaluate import evaluate
from pymc_polyagamma.graph.traversal import inputs_of, postorder
from pymc_polyagamma.prediction import new_data
from pymc_polyagamma.prediction.logits import labels_of, posterior_of
from pymc_polyagamma.reading.given_model import is_bambi, pymc_model
from pymc_polyagamma.running.replay import Replay, by_chain, draws_of
from pymc_polyagamma.running.run import log


def predict(
    posterior: Any,
    data: Any = None,
    *,
    var_names: str | Sequence[str] | None = None,
    random_seed: int | np.random.Generator | None = None,
    model: Any = None,
) -> Any:
    """Draw new outcomes for each draw of a posterior, as `pm.sample_posterior_predictive` does.

    A group code past the fitted ones gets a new effect from its prior, given each draw.

    Parameters
    ----------
    posterior : ArviZ data or LaplaceFit
        From any sampler, or from `laplace`.
    data : dict, optional
        New values for `pm.Data` containers, by name, or for a Bambi model a DataFrame. The model is
        left as it was. By default, the model's own rows are predicted.
    var_names : list of str, optional
        Observed variables and Deterministics. By default, the outcomes.
    random_seed : int or numpy.random.Generator, optional
    model : pymc.Model or bambi.Model, optional
        Taken from the ``with`` block if omitted. It may be the same model built on new rows.

    Returns
    -------
    InferenceData or DataTree
        With the group ``posterior_predictive``, and for the fitted rows ``observed_data``.
    """
    idata = posterior.idata if isinstance(posterior, LaplaceFit) else posterior
    names = [var_names] if isinstance(var_names, str) else var_names
    rng = np.random.default_rng(random_seed)
    if is_bambi(model) and idata is posterior:
        arrays = _by_bambi(model, idata, data, names, rng)
    else:
        model, dataset = pymc_model(model), posterior_of(idata)
        wanted, new = _wanted(model, names), new_data.replacements(model, data)
        for rv in model.observed_RVs:
            new_data.check_group_codes(model, rv, idata, new)
        with new_data.fitting():
            drawn = _draw(Replay(model, draws_of(dataset, model), new), wanted, idata, rng)
        arrays = {
            name: by_chain(x, dataset, labels_of(model, name, x.shape[1:], data))
            for name, x in drawn.items()
        }
    kept = ("observed_data", "constant_data") if data is None else ()
    groups = {x: idata[x] for x in kept if x in idata}
    return arviz_data({"posterior_predictive": xr.Dataset(dict(arrays))} | groups)


def _wanted(model: Any, names: Sequence[str] | None) -> list[Variable]:
    if names is None:  # With missing rows, the whole outcome is a Deterministic of its parts.
        whole = (x for x in model.deterministics if set(model.observed_RVs) & set(postorder([x])))
        names = [x.name for x in (*model.observed_RVs, *whole)]
    known = [x.name for x in (*model.observed_RVs, *model.deterministics, *model.free_RVs)]
    if not names or not set(names) <= set(known):
        raise ValueError(f"`var_names` must be some of {known}, not {list(names)}.")
    return [model[name] for name in names]


def _draw(
    replay: Replay, wanted: list[Variable], idata: Any, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    model, changed = replay.model, new_data.changes(replay.model, idata, replay.data)
    lengths = {len(old): len(new) for old, new in changed.values() if old.ndim}
    shapes = {rv: np.shape(evaluate(model.rvs_to_values[rv])) for rv in model.observed_RVs}
    stored = getattr(getattr(idata, "observed_data", None), "data_vars", {}).values()
    rows = {shape[:1] for shape in (*shapes.values(), *(x.shape for x in stored))}
    for rv in list(replay.draws):
        if changed.keys().isdisjoint(postorder(inputs_of(rv), known=set(model.basic_RVs))):
            continue
        shapes[rv] = shape = replay.draws[rv].shape[1:]
        if shape[:1] in rows:  # It belongs to the fitted rows, and not to these.
            replay = replay.with_draws(rv, None)
            continue
        for axis in (k for k, length in enumerate(shape) if lengths.get(length, 0) > length):
            replay = new_data.lengthened(replay, rv, axis, lengths[shape[axis]], rng)
    for rv in [x for x in postorder(wanted, known=replay.draws) if x in model.basic_RVs]:
        if rv not in shapes:
            log.warning("The posterior has no %r, so it is drawn from its prior.", rv.name)
        resized = _resized(rv, shapes.get(rv, ()), lengths)
        replay = new_data.with_new_groups(replay, resized, rng)
        replay = replay.with_draws(rv, *replay.at_draws(replay.distribution(resized), rng=rng))
    for variable in (others := [x for x in wanted if x not in replay.draws]):
        replay = new_data.with_new_groups(replay, variable, rng)
    derived = replay.at_draws(*map(replay.tensor, others), rng=rng) if others else []
    found = {**replay.draws, **dict(zip(others, derived, strict=True))}
    return {x.name: found[x] for x in wanted}


def _resized(rv: Variable, shape: tuple[int, ...], lengths: Mapping[int, int]) -> Variable:
    """Return a copy that has as many rows as the new covariates, whatever its own size says."""
    size = shape[: len(shape) - getattr(rv.owner.op, "ndim_supp", 0)]
    if size and lengths.get(size[0], size[0]) != size[0]:
        return change_dist_size(rv, (lengths[size[0]], *size[1:]))
    return rv.owner.clone().outputs[rv.index]


def _by_bambi(
    model: Any, idata: Any, data: Any, names: Sequence[str] | None, rng: np.random.Generator
) -> Any:
    """Only Bambi can make a design from a DataFrame, and its draws fit no PyMC model."""
    found = model.predict(idata, "response", data, inplace=False, random_seed=rng)
    outcomes = dict(found["posterior_predictive"].data_vars)
    known = dict(found["posterior"].data_vars) | outcomes
    if not set(names or ()) <= known.keys():
        raise ValueError(f"`var_names` must be some of {list(known)}, not {names}.")
    result = xr.Dataset({name: known[name] for name in names or outcomes})
    return result if data is None else result.assign_coords(__obs__=data.index.to_numpy())
