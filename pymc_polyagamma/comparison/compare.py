"""Run several samplers on one model, on equal terms. Each keeps its own length of tuning."""

import contextlib
import html
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_limits

from pymc_polyagamma.baselines import approximation, random_walk
from pymc_polyagamma.comparison.table import Result, diagnose, elements, tabulate
from pymc_polyagamma.reading import detect, given_model
from pymc_polyagamma.running.calls.claims import unassigned
from pymc_polyagamma.running.calls.keywords import boost_of
from pymc_polyagamma.running.run import log
from pymc_polyagamma.running.threads import check_count, default_cores
from pymc_polyagamma.sampling import sample_detected
from pymc_polyagamma.step import PolyaGammaGibbs, step_for

_STUCK_DRAWS = 200
_INTERRUPTED = "interrupted"
_BRIEF_COLUMNS = {
    "total_seconds": ("total s", "{:.2f}"),
    "sampling_seconds": ("sampling s", "{:.2f}"),
    "min_ess_bulk": ("min ESS", "{:,.0f}"),
    "ess_per_second": ("ESS/s", "{:,.0f}"),
    "max_r_hat": ("R-hat", "{:.3f}"),
    "divergences": ("diverged", "{:.0f}"),
    "acceptance": ("accepted", "{:.2f}"),
    "disagreement_mcse": ("vs NUTS", "{:.1f} se"),
}


def _polyagamma(model: Any, **options: Any) -> Any:
    boost = boost_of(options)
    detection = detect(model, needs_omega=not boost)
    if detection.left:  # `sample` might run NUTS, which this row must not show as ours.
        options["step"] = step_for(model, detection, boost)
    return sample_detected(model, detection, options)


def _polyagamma_step(model: Any, **options: Any) -> Any:
    return pm.sample(step=PolyaGammaGibbs(model=model), model=model, **options)


class _StuckError(Exception):
    """A chain of NUTS diverges on every draw."""


def _nuts(**options: Any) -> Any:
    """Run NUTS as a user would, but give it a second chance from a start that it cannot leave.

    On unscaled columns a jittered start can saturate the sigmoid, which traps PyMC 5's NUTS.
    """
    streaks = [0] * options["chains"]

    def watch(trace: Any, draw: Any) -> None:
        diverged = any(stats.get("diverging") for stats in draw.stats)
        streaks[draw.chain] = streaks[draw.chain] + 1 if diverged else 0
        if draw.tuning and streaks[draw.chain] >= _STUCK_DRAWS:
            raise _StuckError

    run = partial(pm.sample, nuts_sampler="pymc", **options)
    with contextlib.suppress(_StuckError):
        return run(callback=watch)
    log.warning("NUTS is stuck after its jittered start. Running it again with init='adapt_diag'.")
    return run(init="adapt_diag")


def _nutpie(is_low_rank: bool = False, **options: Any) -> Any:
    import nutpie

    compiled = nutpie.compile_pymc_model(options["model"], var_names=options["var_names"])
    own = {name: options[name] for name in ("draws", "chains", "cores")}
    own |= {"seed": options["random_seed"], "progress_bar": options["progressbar"]}
    if is_low_rank:
        own["low_rank_modified_mass_matrix"] = True
    start = time.perf_counter()
    idata = nutpie.sample(compiled, save_warmup=False, **own)
    idata.posterior.attrs["sampling_time"] = time.perf_counter() - start
    return idata


def _laplace(**options: Any) -> Any:
    names = ("model", "draws", "chains", "random_seed", "var_names")
    return approximation.laplace(**{name: options[name] for name in names}).idata


RUNNERS: dict[str, Callable[..., Any]] = {
    "polyagamma": _polyagamma,
    "polyagamma-plain": partial(_polyagamma, boost=False),
    "polyagamma-step": _polyagamma_step,
    "nuts": _nuts,
    "nutpie": _nutpie,
    "metropolis": random_walk.metropolis,
    "laplace": _laplace,
    "nutpie-low-rank": partial(_nutpie, is_low_rank=True),
}


class Comparison:
    """What `compare_samplers` returns. Printing it shows the main columns of the table.

    Attributes
    ----------
    idata : dict
        The ArviZ data of each sampler that finished, by name.
    table : pandas.DataFrame
        A row for each sampler, with its status, times, effective sizes and distance from NUTS.
    """

    def __init__(self, outcomes: dict[str, Result | str]) -> None:
        self._runs = {name: run for name, run in outcomes.items() if isinstance(run, Result)}
        self.idata = {name: run.idata for name, run in self._runs.items()}
        self.table = tabulate(outcomes)

    def plot(self, var_names: str | Sequence[str] | None = None, *, max_rows: int = 3) -> Any:
        """Draw traces, autocorrelations, densities and effective draws per second, side by side.

        Parameters
        ----------
        var_names : str or sequence of str, optional
            Variables, such as ``"beta"``, or their elements, such as ``"beta[age]"``. By default,
            all of them.
        max_rows : int
            Of more elements than this, those with the smallest effective sizes are shown.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from pymc_polyagamma.comparison.plots import plot_comparison

        names = [var_names] if isinstance(var_names, str) else var_names
        return plot_comparison(self._runs, self.table, names, max_rows)

    def __repr__(self) -> str:
        brief, notes = self._brief()
        return "\n".join([brief.to_string(), *notes])

    def _repr_html_(self) -> str:
        brief, notes = self._brief()
        return str(brief.to_html()) + "".join(f"<p>{html.escape(note)}</p>" for note in notes)

    def _brief(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the main columns as text, and the reasons for failures, which are too long."""
        status = self.table["status"]
        brief = pd.DataFrame({"status": status.str.partition(":")[0]}).rename_axis(None)
        for column, (title, style) in _BRIEF_COLUMNS.items():
            brief[title] = ["" if np.isnan(x) else style.format(x) for x in self.table[column]]
        return brief, [f"{name} {text}" for name, text in status.items() if ":" in text]


def compare_samplers(
    model: Any = None,
    samplers: Sequence[str] = ("polyagamma", "nuts", "metropolis"),
    draws: int = 2000,
    chains: int = 2,
    *,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Comparison:
    """Run several samplers on one model, and compare their answers and their speed.

    All get the same draws, chains and cores, and store only the free variables. Each tunes for as
    long as it does by default, and that time counts. If one fails, its row gives the reason and the
    others still run. Ctrl-C returns the samplers that have finished.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        Taken from the ``with`` block if omitted.
    samplers : sequence of str
        Any of ``"polyagamma"`` (our `sample`), ``"polyagamma-plain"`` (with ``boost=False``),
        ``"polyagamma-step"`` (our step in `pymc.sample`), ``"nuts"`` (PyMC's), ``"nutpie"``,
        ``"nutpie-low-rank"`` (with its low-rank mass matrix), ``"metropolis"`` and ``"laplace"``.
    draws : int
        Draws in each chain, after tuning.
    chains : int
        At least 2, for R-hat.
    cores : int, optional
        By default one for each chain, as far as the machine has them.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool
        Show progress. The bars cost a little time, so turn them off for timings to publish.

    Returns
    -------
    Comparison
    """
    given, model = model, given_model.pymc_model(model)
    names = _known_samplers(samplers)
    check_count("draws", draws, least=4)
    check_count("chains", chains, least=2)
    cores = min(chains, default_cores()) if cores is None else cores
    check_count("cores", cores)
    if not model.continuous_value_vars:
        raise ValueError("The model has no continuous free variable to compare the samplers on.")
    seeds = np.random.default_rng(random_seed).integers(2**31, size=len(RUNNERS)).tolist()
    outcomes: dict[str, Result | str] = dict.fromkeys(names, _INTERRUPTED)
    for number, name in enumerate(names, 1):
        if progressbar:
            print(f"Sampler {number} of {len(names)}: {name}", file=sys.stderr, flush=True)
        seed = seeds[list(RUNNERS).index(name)]
        try:
            options = {"cores": cores, "random_seed": seed, "progressbar": progressbar}
            outcomes[name] = _run(name, given, draws=draws, chains=chains, **options)
        except KeyboardInterrupt:
            break
        except Exception as error:
            outcomes[name] = f"failed: {type(error).__name__}: {error}"
    return Comparison(outcomes)


def _known_samplers(samplers: Sequence[str]) -> list[str]:
    names = [samplers] if isinstance(samplers, str) else list(dict.fromkeys(samplers))
    if not names or not set(names) <= set(RUNNERS):
        raise ValueError(f"samplers must be some of {list(RUNNERS)}, not {names}.")
    return names


def _run(name: str, given: Any, **options: Any) -> Result:
    model = given_model.pymc_model(given)
    # Storing Deterministics would cost the samplers unequally.
    var_names = [rv.name for rv in model.free_RVs]
    options |= {"model": model, "var_names": var_names, "compute_convergence_checks": False}
    # Forked chains inherit this limit, and ignore PyMC's own.
    with threadpool_limits(max(1, options["cores"] // options["chains"])):
        start = time.perf_counter()
        idata = unassigned(RUNNERS[name], **options)
        seconds = time.perf_counter() - start
    idata = given_model.in_users_terms(given, idata, var_names)
    draws = elements(idata, [model.values_to_rvs[v].name for v in model.continuous_value_vars])
    if draws.shape[:2] != (options["chains"], options["draws"]):
        raise KeyboardInterrupt  # The sampler caught it, and returned what it had.
    return Result(idata, seconds, draws, diagnose(draws), is_approximation=name == "laplace")
