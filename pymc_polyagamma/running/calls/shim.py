"""What a call of `pm.sample` with our step needs, and for which PyMC offers no hook.

So some of its functions are wrapped, once a step of ours is in use. Each wrapper is handed the
original first. A call without our step passes through untouched. A chain may be in another process,
so it sends a few of its states along with its statistics, which are reviewed when the call ends.
"""

import contextlib
import contextvars
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling import mcmc, population
from pymc.step_methods.compound import flatten_steps

from pymc_polyagamma.errors import DensityMismatchError
from pymc_polyagamma.reading.building.audit import Audit
from pymc_polyagamma.reading.factors import ModelGraph
from pymc_polyagamma.running.calls import keywords
from pymc_polyagamma.running.replay import add_log_likelihood
from pymc_polyagamma.running.results import say_what_ran
from pymc_polyagamma.running.review import in_our_terms, review
from pymc_polyagamma.running.run import log
from pymc_polyagamma.running.starts import check_the_rest
from pymc_polyagamma.running.walk import Evidence, StatsWithEvidence


@functools.cache
def adapt_pymc() -> None:
    wrappers: dict[str, Callable[..., Any]] = {
        "instantiate_steppers": _tolerate_nuts_options,
        "init_traces": init_traces,
        "log_warning_stats": log_warning_stats,
        "run_convergence_checks": run_convergence_checks,
        "_sample_return": sample_return,
    }
    if all(hasattr(mcmc, name) for name in ("_mp_sample", "_sample_many")):
        wrappers["_mp_sample"] = _keep_quick_chains_here
    for name, wrapper in wrappers.items():
        original = getattr(mcmc, name)
        setattr(mcmc, name, functools.wraps(original)(functools.partial(wrapper, original)))
    population.log_warning_stats = mcmc.log_warning_stats


def _keep_quick_chains_here(original: Callable[..., Any], **options: Any) -> None:
    """Take PyMC's own sequential loop, with the same draws, where its processes would be slower."""
    step = options["step"]
    if not keywords.is_ours(step) or not step._current_plan().is_quicker_than_a_pipe:
        return original(**options)
    log.info("The chains run in this process after all: a draw is quicker to make than to send.")
    starts = _Starts(options["start"], options["draws"], options.get("callback"))
    try:
        with contextlib.suppress(KeyboardInterrupt):
            mcmc._sample_many(**options | {"start": starts, "callback": starts.count})
    finally:
        for trace in options["traces"][starts.begun :]:
            trace.close()


class _Starts:
    """The chains' starting points, of which none is given out once a chain has been cut short.

    An interrupt ends all of PyMC's processes, but its sequential loop goes on to the next chain.
    """

    def __init__(self, points: Sequence[Any], draws: int, callback: Any) -> None:
        self._points, self._draws, self._callback = points, draws, callback
        self.begun = self._drawn = 0

    def count(self, **draw: Any) -> None:
        if self._callback is not None:
            self._callback(**draw)
        self._drawn += 1

    def __getitem__(self, chain: int) -> Any:
        if self._drawn < chain * self._draws:
            raise KeyboardInterrupt
        self.begun = chain + 1
        return self._points[chain]


def _tolerate_nuts_options(
    original: Callable[..., Any], model: Any, steps: Any, selected_steps: Any, **options: Any
) -> Any:
    """PyMC rejects options for NUTS when no variable is left for it."""
    chosen = [cls for cls, variables in selected_steps.items() if variables]
    given = [each for step in steps for each in flatten_steps(step)]
    if any(map(keywords.is_ours, given + chosen)):
        written = options.get("step_kwargs") or {}
        by_step = options["step_kwargs"] = keywords.gather_nuts_options(written)
        if "nuts" in by_step and all(cls.name != pm.NUTS.name for cls in chosen):
            unused = {"nuts": by_step.pop("nuts")}
            keywords.check_spelling(unused)
            keywords.report_unused(unused)
    return original(model, steps, selected_steps, **options)


class _Run:
    """The `steps` of a call of `pm.sample`, and what has been sent, by step and by chain."""

    def __init__(self, steps: list[Any]) -> None:
        self.steps = [step for step in steps for _ in step.stats_dtypes]  # One for each dict.
        self.sent: dict[int, dict[int, list[Evidence]]] = defaultdict(lambda: defaultdict(list))

    def reviews(self, model: Any) -> Iterator[str | None]:
        for place, chains in self.sent.items():
            plan, last = self.steps[place]._current_plan(), [x[-1] for x in chains.values()]
            states = [np.vstack([part.states for part in chain]) for chain in chains.values()]
            parts = (states, [x.impossible for x in last], last[0].draws)
            audit = Audit(ModelGraph(model), plan.problem, plan.imputers)
            yield review(audit, plan.sampler, *parts)


_run = contextvars.ContextVar[_Run | None]("run", default=None)


def init_traces(original: Callable[..., Any], **options: Any) -> Any:
    steps = flatten_steps(options["step"])
    ours = list(filter(keywords.is_ours, steps))
    _run.set(_Run(steps) if ours else None)
    if ours and len(ours) < len(steps):
        updated = {value for step in ours for value in step._vars}
        check_the_rest(options["model"], updated, options["initial_point"])
    return original(**options)


def log_warning_stats(original: Callable[..., Any], stats: Any) -> None:
    for place, own in enumerate(stats or ()):
        if isinstance(own, StatsWithEvidence) and (run := _run.get()):
            run.sent[place][own.evidence.chain].append(own.evidence)
    original(stats)


def run_convergence_checks(original: Callable[..., Any], idata: Any, model: Any) -> Any:
    run, warnings = _run.get(), original(idata, model)
    has_no_hmc = run and not any(hasattr(step, "target_accept") for step in run.steps)
    return in_our_terms(warnings) if has_no_hmc else warnings


def sample_return(original: Callable[..., Any], **options: Any) -> Any:
    try:
        reviews = list(run.reviews(options["model"])) if (run := _run.get()) else []
        own = dict(options["idata_kwargs"])
        is_plain = options["return_inferencedata"] and not hasattr(options["traces"], "root")
        wanted = own.pop("log_likelihood", False) if run and is_plain else False
        result = original(**options | {"idata_kwargs": own} if run else options)
        add_log_likelihood(result, options["model"], wanted)
    finally:
        _run.set(None)
    if run and run.sent:
        ends = ([x[-1].steps for x in chains.values()] for chains in run.sent.values())
        say_what_ran(result, [[*itertools.chain(*own)] for own in zip(*ends, strict=False)])
    if discrepancy := next(filter(None, reviews), None):
        raise DensityMismatchError(discrepancy, result)
    return result
