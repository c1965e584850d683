"""Race our two drivers against nutpie, and print one table across the families of models.

    python benchmarks/race.py [MODEL ...] [--draws 1000] [--limit 40]

Each runs two chains on two cores, with its own default tuning. ESS is the smallest bulk or tail
effective sample size of any element of a continuous free variable. Seconds count tuning, and not
compiling. nutpie runs with its diagonal and its low-rank mass matrix, and the better one counts.
At the time limit nutpie is stopped and judged on its draws so far, so its tuning weighs more.
A run of ours that passes the limit gets no figure.
"""

import argparse
import contextlib
import functools
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from footprint import QUIET, add_names, silence
from models import FOR_NUTS, HEADLINE, MODELS, build
from threadpoolctl import threadpool_limits

import pymc_polyagamma as pg

MASS_MATRICES = {"diagonal": {}, "low-rank": {"adaptation": "low_rank"}}
LEAST_DRAWS = 50
COMPILING_SECONDS = 60  # Our calls compile as they go, so they get this on top of the limit.


class Run(NamedTuple):
    """One sampler's result. `errors` are the Monte Carlo standard errors of `medians`."""

    ess: float
    seconds: float
    medians: np.ndarray
    errors: np.ndarray
    divergences: int
    was_stopped: bool = False

    @property
    def rate(self) -> float:
        return self.ess / self.seconds


def measure(idata: Any, names: list[str], seconds: float | None = None) -> Run | None:
    """Summarise a result, if it has enough draws. Without `seconds`, it must record its own."""
    if idata.posterior.sizes.get("draw", 0) < LEAST_DRAWS:
        return None
    parts = [idata.posterior[name].values for name in names]
    values = np.dstack([part.reshape(*part.shape[:2], -1) for part in parts])
    values = values[:, ~np.isnan(values).any(axis=(0, 2))]  # Stopped chains differ in length.
    if values.shape[1] < LEAST_DRAWS:
        return None
    data = xr.Dataset({"all": (("chain", "draw", "element"), values)})
    sizes = [az.ess(data), *(az.ess(data, method="quantile", prob=p) for p in (0.05, 0.95))]
    stats = idata.sample_stats
    return Run(
        min(float(size["all"].min()) for size in sizes),
        seconds or float(stats.attrs["sampling_time"]),
        np.median(values, axis=(0, 1)),
        az.mcse(data, method="quantile", prob=0.5)["all"].values.ravel(),
        int(stats["diverging"].sum()) if "diverging" in stats else 0,
    )


def run_nutpie(model: pm.Model, names: list[str], options: argparse.Namespace) -> Iterator[Run]:
    """Compile the model once, and run it with each kind of mass matrix."""
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    settings = {"draws": options.draws, "chains": 2, "cores": 2, "seed": 1, "progress_bar": False}
    for mode in options.modes:
        with threadpool_limits(1):
            start = time.perf_counter()
            running = nutpie.sample(compiled, blocking=False, **settings, **MASS_MATRICES[mode])
            try:
                idata, was_stopped = running.wait(timeout=options.limit), False
            except TimeoutError:
                idata, was_stopped = running.abort(), True
            seconds = time.perf_counter() - start
        if run := measure(idata, names, seconds):
            yield run._replace(was_stopped=was_stopped)


def run_ours(sample: Callable[[], Any], names: list[str], limit: float) -> Run | None:
    def give_up(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, limit + COMPILING_SECONDS)
    with contextlib.suppress(TimeoutError):
        idata = sample()
        signal.setitimer(signal.ITIMER_REAL, 0)
        run = measure(idata, names)
        return run if run and run.seconds <= limit else None
    return None


def show(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:#.2g}"


def cell(run: Run | None, peer: Run | None = None) -> str:
    if run is None:
        return "out of time"
    if run.was_stopped:
        return f"{show(run.rate)} (stopped)"
    return show(run.rate) + (f" ({show(run.rate / peer.rate)}×)" if peer else "")


def race(name: str, options: argparse.Namespace) -> list[float] | None:
    """Print one row of the table. Return our two rates over nutpie's, if each has a figure."""
    for_nuts = build(FOR_NUTS.get(name, MODELS[name]))
    names = [variable.name for variable in for_nuts.free_RVs]
    settings = QUIET | {"draws": options.draws, "chains": 2, "cores": 2, "random_seed": 1}
    settings["var_names"] = names
    with build(MODELS[name]):
        native = run_ours(functools.partial(pg.sample, **settings), names, options.limit)
        step = run_ours(
            lambda: pm.sample(step=pg.PolyaGammaGibbs(), **settings), names, options.limit
        )
    peer = max(run_nutpie(for_nuts, names, options), key=lambda run: run.rate, default=None)
    distances = [
        np.max(np.abs(run.medians - peer.medians) / np.hypot(run.errors, peer.errors))
        for run in (native, step)
        if run and peer
    ]
    about = (MODELS[name].__doc__ or name).rstrip(".")
    checks = f"{max(distances):.1f} | {peer.divergences}" if distances else " | "
    rates = f"{cell(peer)} | {cell(step, peer)} | {cell(native, peer)}"
    print(f"| {about} | {rates} | {checks} |", flush=True)
    return [step.rate / peer.rate, native.rate / peer.rate] if step and native and peer else None


def main() -> None:
    """Print effective draws a second, and our largest distance from nutpie in standard errors."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_names(parser, MODELS)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--limit", type=float, default=40, help="seconds of sampling for a run")
    parser.add_argument("--modes", nargs="+", choices=MASS_MATRICES, default=list(MASS_MATRICES))
    options = parser.parse_args()
    if options.draws < LEAST_DRAWS:
        parser.error(f"--draws must be at least {LEAST_DRAWS}")
    silence()
    print("| Model | nutpie | `pm.sample` with our step | `sample` | Distance | Its divergences |")
    print("|---" * 6 + "|")
    names = options.names or [model.__name__ for model in HEADLINE]
    ratios = [both for name in names if (both := race(name, options))]
    if len(ratios) > 1:
        step, native = (show(statistics.geometric_mean(x)) for x in zip(*ratios, strict=True))
        print(f"| Geometric mean of {len(ratios)} | | {step}× | {native}× | | |")


if __name__ == "__main__":
    main()
