"""Puts our sampler behind `pm.sample`, for code that makes that call itself."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import pymc as pm
from pymc.sampling import mcmc

from pymc_polyagamma.compat import default_chains
from pymc_polyagamma.errors import ImproperError, NotConjugateError
from pymc_polyagamma.running.calls import claims
from pymc_polyagamma.running.calls.keywords import STEP_NAME, boost_of
from pymc_polyagamma.running.run import log
from pymc_polyagamma.sampling import sample_detected

_HOMES = (pm, pm.sampling, mcmc)
_replacements: dict[Any, Any] = {}


def auto_assign(enabled: bool = True, *, continuous: bool = False) -> AbstractContextManager[Any]:
    """Make `pm.sample` run as `sample` does, for the models that gain by it.

    This is for code that calls `pm.sample` for you, as Bambi does. Any other model runs as it
    always did. While it is on, `pm.sample` is a wrapper; turning it off puts PyMC's own back.

    Parameters
    ----------
    enabled : bool
        The new setting, for the whole process. It takes effect at once.
    continuous : bool
        Whether to take a model whose outcomes are all continuous too, which otherwise goes to NUTS.

    Returns
    -------
    context manager
        If used in a ``with`` statement, it puts the earlier setting back at the end.
    """
    for home in _HOMES:
        ours = _replacements.get(home)
        if enabled and home.sample is not ours:
            home.sample = _replacements[home] = _in_place_of(home.sample)
        elif not enabled and home.sample is ours:
            home.sample = _replacements.pop(home).__wrapped__
    restore = ExitStack()
    restore.callback(auto_assign, **claims.switch(bool(enabled), bool(continuous)))
    return restore


def _in_place_of(original: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def sample(draws: int = 1000, **options: Any) -> Any:
        if not claims.is_on():
            return original(draws, **options)
        model = pm.modelcontext(options.get("model"))
        if detection := claims.detected(model, needs_omega=not boost_of(options)):
            ours = {name: value for name, value in options.items() if name != "model"}
            if ours.get("chains") is None:
                ours["chains"] = default_chains(ours.get("cores"))
            try:
                return sample_detected(model, detection, ours | {"draws": draws})
            except ImproperError:
                raise
            except NotConjugateError as error:
                log.warning("Leaving the model to PyMC. %s", error)
        options.pop(STEP_NAME, None)
        return claims.unassigned(original, draws, **options)

    return sample
