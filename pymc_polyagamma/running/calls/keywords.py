"""The options of `pm.sample`: which exist, which need its loop, and which only steer NUTS."""

import difflib
import functools
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS

from pymc_polyagamma.running.run import log

STEP_NAME = "polyagamma"
NUTS_SETUP = ("init", "n_init", "jitter_max_retries", "nuts_sampler", "nuts_sampler_kwargs")
PYMC_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(pm.sample).parameters.items()
    if parameter.kind is not parameter.VAR_KEYWORD
}

_EXTERNAL_SAMPLERS = ("nutpie", "numpyro", "blackjax")
# PyMC 5 lets these options of the JAX samplers stand beside its own.
_JAX_OPTIONS = ("chain_method", "keep_untransformed", "nuts_kwargs", "postprocessing_backend")
_JAX_PREFIX = "postprocessing_"


@functools.cache
def _nuts_options() -> frozenset[str]:
    names = {name for cls in pm.NUTS.__mro__ for name in inspect.signature(cls.__init__).parameters}
    return frozenset(names - {"self", "args", "kwargs", "pytensor_kwargs", "vars", *PYMC_DEFAULTS})


def is_ours(step: Any) -> bool:
    """Tell our step, or its class, from any other."""
    return getattr(step, "name", None) == STEP_NAME


def boost_of(options: Mapping[str, Any]) -> Any:
    """Return `boost`, which may also be given as PyMC gives a step its options."""
    boost = (options.get(STEP_NAME) or {}).get("boost", options.get("boost"))
    return "auto" if boost is None else boost


def gather_nuts_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Move under "nuts" those of its options that PyMC also takes at the top level."""
    nuts = {k: v for k, v in options.items() if k in _nuts_options()} | (options.get("nuts") or {})
    others = {k: v for k, v in options.items() if k != "nuts" and k not in _nuts_options()}
    return others | ({"nuts": nuts} if nuts else {})


def check_spelling(options: Mapping[str, Any]) -> None:
    """Raise `TypeError` for an option that `pm.sample` would know for no model."""
    sampler = options.get("nuts_sampler", PYMC_DEFAULTS["nuts_sampler"])
    if sampler not in (None, "pymc", *_EXTERNAL_SAMPLERS):
        raise ValueError(f"`nuts_sampler` must be 'pymc' or one of {_EXTERNAL_SAMPLERS}.")
    steps = [getattr(method, "name", "") for method in STEP_METHODS]
    known = {*PYMC_DEFAULTS, *_nuts_options(), *steps, *_JAX_OPTIONS, "boost", "executor"}
    for name in options:
        if name not in known and not name.startswith(_JAX_PREFIX):
            raise _unknown(name, known)
    # Another library's NUTS has options that we do not know. If no library is named, PyMC 6 may
    # choose nutpie, none of whose options is very like PyMC's.
    for name in (options.get("nuts") or {}).keys() - _nuts_options():
        is_near = difflib.get_close_matches(name, _nuts_options(), cutoff=0.85)
        if sampler == "pymc" or (sampler is None and is_near):
            raise _unknown(name, _nuts_options())


def split_nuts_options(nuts: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options that PyMC's NUTS knows, and those meant for another library's."""
    own = {name: value for name, value in nuts.items() if name in _nuts_options()}
    return own, {name: value for name, value in nuts.items() if name not in own}


def _unknown(name: str, known: Iterable[str]) -> TypeError:
    close = difflib.get_close_matches(name, sorted(known), 1)
    advice = f" Did you mean {close[0]!r}?" if close else ""
    return TypeError(f"Sampling has no option {name!r}.{advice}")


def needing_pymcs_loop(options: Mapping[str, Any]) -> list[str]:
    """Name the options that only `pm.sample` itself can honour."""
    names = [name for name in ("callback", "trace", "step") if options.get(name) is not None]
    wants = {
        "return_inferencedata": not options.get("return_inferencedata", True),
        "keep_warning_stat": options.get("keep_warning_stat"),
        "draws": options.get("draws") == 0 and not options.get("discard_tuned_samples", True),
    }
    return names + [name for name, is_wanted in wants.items() if is_wanted]


def report_unused(options: Mapping[str, Any]) -> None:
    """Log one line that names these options, but for those that ask for nothing."""
    options = gather_nuts_options(options)
    names = list(options.pop("nuts", ()))
    if "advi" not in options.get("init", ""):
        options.pop("n_init", None)
    if options.get("nuts_sampler") == "pymc":
        del options["nuts_sampler"]
    names += [name for name, value in options.items() if value != PYMC_DEFAULTS.get(name)]
    if listed := ", ".join(f"`{name}`" for name in names):
        log.warning("Pólya-Gamma sampling has no use for %s, which had no effect.", listed)
