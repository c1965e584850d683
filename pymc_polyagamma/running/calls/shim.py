"""Lets a call of `pm.sample` that has our step keep its options for NUTS.

PyMC rejects them when no variable is left for NUTS, and offers no hook, so one of its functions is
wrapped once a step of ours is in use. A call without our step passes through untouched.
"""

import functools
from typing import Any

import pymc as pm
from pymc.sampling import mcmc
from pymc.step_methods.compound import flatten_steps

from pymc_polyagamma.running.calls.options import (
    STEP_NAME,
    check_spelling,
    gather_nuts_options,
    report_unused,
)


@functools.cache
def tolerate_nuts_options() -> None:
    """Wrap the function in which PyMC hands each step its options."""
    original = mcmc.instantiate_steppers

    @functools.wraps(original)
    def instantiate_steppers(model: Any, steps: Any, selected_steps: Any, **options: Any) -> Any:
        chosen = [cls for cls, variables in selected_steps.items() if variables]
        given = [each for step in steps for each in flatten_steps(step)]
        if any(getattr(step, "name", None) == STEP_NAME for step in given + chosen):
            by_step = options["step_kwargs"] = gather_nuts_options(options.get("step_kwargs") or {})
            if "nuts" in by_step and all(cls.name != pm.NUTS.name for cls in chosen):
                unused = {"nuts": by_step.pop("nuts")}
                check_spelling(unused)
                report_unused(unused)
        return original(model, steps, selected_steps, **options)

    mcmc.instantiate_steppers = instantiate_steppers
