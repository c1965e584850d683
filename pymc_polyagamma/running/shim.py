"""Lets a call of `pm.sample` that has our step keep its options for NUTS.

PyMC rejects them when no variable is left for NUTS, and offers no hook, so one of its functions is
wrapped once a step of ours is in use. A call without our step passes through untouched.
"""

import functools
import inspect
from collections.abc import Iterable
from typing import Any

import pymc as pm
from pymc.sampling import mcmc
from pymc.step_methods.compound import flatten_steps

from pymc_polyagamma.running.run import log

STEP_NAME = "polyagamma"


@functools.cache
def nuts_options() -> frozenset[str]:
    """Name the arguments of PyMC's NUTS that a user may give."""
    names = {name for cls in pm.NUTS.__mro__ for name in inspect.signature(cls.__init__).parameters}
    return frozenset(names - {"self", "args", "kwargs", "pytensor_kwargs", "vars", "model"})


def report_unused(names: Iterable[str]) -> None:
    if listed := ", ".join(f"`{name}`" for name in names):
        log.warning("Pólya-Gamma sampling has no use for %s, which had no effect.", listed)


@functools.cache
def tolerate_nuts_options() -> None:
    """Wrap the function in which PyMC hands each step its options."""
    original = mcmc.instantiate_steppers

    @functools.wraps(original)
    def instantiate_steppers(model: Any, steps: Any, selected_steps: Any, **options: Any) -> Any:
        chosen = [cls for cls, variables in selected_steps.items() if variables]
        given = [each for step in steps for each in flatten_steps(step)]
        if any(getattr(step, "name", None) == STEP_NAME for step in given + chosen):
            has_nuts = any(cls.name == pm.NUTS.name for cls in chosen)
            options["step_kwargs"] = _for_steps(options.get("step_kwargs") or {}, has_nuts)
        return original(model, steps, selected_steps, **options)

    mcmc.instantiate_steppers = instantiate_steppers


def _for_steps(options: dict[str, Any], has_nuts: bool) -> dict[str, Any]:
    """Give NUTS its options, which PyMC also takes at the top level when NUTS runs alone."""
    nuts = {k: v for k, v in options.items() if k in nuts_options()} | options.get("nuts", {})
    others = {k: v for k, v in options.items() if k != "nuts" and k not in nuts_options()}
    if has_nuts:
        return others | {"nuts": nuts}
    if unknown := sorted(nuts.keys() - nuts_options()):
        raise TypeError(f"NUTS has no option {unknown[0]!r}.")
    report_unused(nuts)
    return others
