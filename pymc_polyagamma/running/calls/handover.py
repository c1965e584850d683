"""The runs that `sample` hands to PyMC's own loop, with the statistics that it promises."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling import mcmc
from pymc.step_methods.arraystep import PopulationArrayStepShared
from pymc.step_methods.compound import CompoundStep, flatten_steps

from pymc_polyagamma.compat import step_compile_kwargs
from pymc_polyagamma.reading import Detection
from pymc_polyagamma.running import results
from pymc_polyagamma.running.calls import keywords
from pymc_polyagamma.running.calls.claims import unassigned
from pymc_polyagamma.running.walk import DIVERGING_BESIDE_NUTS, LP

_NOT_MEASURED = ("boost_acceptance", "scale_acceptance")
_NUTPIES_NAMES = {"lp": "logp", "acceptance_rate": "mean_tree_accept", "tree_depth": "depth"}
_STEP_NUMBER = re.compile(r"^sampler_\d+__")
# What PyMC's converter calls the steps' statistics.
_ARVIZ_NAMES = {
    LP: "lp",
    "mean_tree_accept": "acceptance_rate",
    "depth": "tree_depth",
    "tree_size": "n_steps",
}


class _Compound(CompoundStep):
    """Steps in turn, with one `diverging` and one `lp` that hold for the draw as a whole.

    PyMC keeps the density of the last step only, and stores zeros if that step reports none.
    """

    def __init__(self, methods: Sequence[Any], density: Callable[[Any], Any]) -> None:
        super().__init__(methods)
        self._density = density

    def step(self, point: Any) -> Any:
        point, stats = super().step(point)
        has_diverged = any(each.get(DIVERGING_BESIDE_NUTS) for each in stats)
        for declared, own in zip(self.stats_dtypes, stats, strict=False):
            if LP in declared and LP not in own:
                own[LP] = float(self._density(point))
            if "diverging" in declared:
                own["diverging"] = has_diverged or own.get("diverging", False)
        return point, stats


def run_in_pymc(
    model: pm.Model, detection: Detection, steps: Sequence[Any], options: dict[str, Any]
) -> Any:
    """Call `pm.sample` with these steps, and with those that PyMC assigns to the rest."""
    if not any(map(keywords.is_ours, steps)) and (steps or not model.discrete_value_vars):
        options = options | ({"step": steps} if steps else {})
    else:
        keywords.check_spelling(options)
        options = _with_all_steps(model, detection, steps, keywords.gather_nuts_options(options))
    result = unassigned(pm.sample, model=model, **options)
    if options.get("return_inferencedata", True):
        _add_missing_stats(result)
    return result


def _with_all_steps(
    model: pm.Model, detection: Detection, steps: Sequence[Any], options: dict[str, Any]
) -> dict[str, Any]:
    """Make the steps as `pm.sample` would, and put them in place of their options."""
    given, chosen = unassigned(mcmc.assign_step_methods, model, list(steps))
    by_step = {cls.name: options.pop(cls.name) for cls in chosen if cls.name in options}
    if "nuts" in by_step:  # Beside other steps, only PyMC's own NUTS can run.
        by_step["nuts"], options["nuts"] = keywords.split_nuts_options(by_step["nuts"])
    made = mcmc.instantiate_steppers(
        model,
        given,
        chosen,
        step_kwargs=by_step,
        initial_point=detection.initial_point,
        compile_kwargs=step_compile_kwargs(options),
    )
    unused = [
        name
        for name in options
        if name in keywords.NUTS_SETUP or name not in keywords.PYMC_DEFAULTS
    ]
    keywords.report_unused({name: options.pop(name) for name in unused})
    methods = flatten_steps(CompoundStep(made) if isinstance(made, list) else made)
    # PyMC takes a compound step apart if its chains must see each other.
    if len(methods) == 1 or any(isinstance(x, PopulationArrayStepShared) for x in methods):
        return options | {"step": made}
    for name, dtype in {"diverging": bool, LP: np.float64}.items():
        ours = list(filter(keywords.is_ours, methods))
        if ours and not any(name in step.stats_dtypes_shapes for step in methods):
            methods[methods.index(ours[0])] = ours[0]._also_reporting(name, dtype)
    return options | {"step": _Compound(methods, results.compiled_lp(model, detection))}


def _add_missing_stats(idata: Any) -> None:
    for group in ("sample_stats", "warmup_sample_stats"):
        if group in idata:
            stats = idata[group]
            _drop_step_numbers(stats)
            for ours, theirs in _NUTPIES_NAMES.items():
                if ours not in stats and theirs in stats:
                    stats[ours] = stats[theirs]
            shape = stats.sizes["chain"], stats.sizes["draw"]
            for name in _NOT_MEASURED:
                if name not in stats:
                    stats[name] = xr.DataArray(np.full(shape, np.nan), dims=("chain", "draw"))


def _drop_step_numbers(stats: Any) -> None:
    """Give the usual names to a `ZarrTrace`'s statistics, such as ``sampler_0__model_logp``."""
    columns = defaultdict(list)
    for column in filter(_STEP_NUMBER.match, stats.data_vars):
        name = _STEP_NUMBER.sub("", column)
        columns[_ARVIZ_NAMES.get(name, name)].append(column)
    for name, numbered in columns.items():
        # `_Compound` gives all its steps the same `lp` and `diverging`.
        if all(stats[column].equals(stats[numbered[0]]) for column in numbered[1:]):
            stats[name] = stats[numbered[0]]
            for column in numbered:
                del stats[column]
