"""Two things that a call of `pm.sample` with our step needs, and for which PyMC offers no hook.

So two of its functions are wrapped, once a step of ours is in use. A call without our step passes
through untouched.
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
from pymc_polyagamma.running.run import log


@functools.cache
def adapt_pymc() -> None:
    _tolerate_nuts_options()
    if all(hasattr(mcmc, name) for name in ("_mp_sample", "_sample_many")):
        _keep_quick_chains_here()


def _keep_quick_chains_here() -> None:
    """Take PyMC's own sequential loop, with the same draws, where its processes would be slower."""
    original = mcmc._mp_sample

    @functools.wraps(original)
    def run_chains(**options: Any) -> None:
        step = options["step"]
        if getattr(step, "name", None) != STEP_NAME or not step._is_quicker_than_a_pipe():
            return original(**options)
        log.info(
            "The chains run in this process after all: a draw is quicker to make than to send."
        )
        return mcmc._sample_many(**options)

    mcmc._mp_sample = run_chains


def _tolerate_nuts_options() -> None:
    """PyMC rejects options for NUTS when no variable is left for it."""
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
