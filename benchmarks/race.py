"""Race our two drivers against nutpie, and print the README's table.

    python benchmarks/race.py [MODEL ...] [--draws 1000]

Each runs two chains on two cores, with its own default tuning. ESS is the smallest bulk or tail
effective sample size of any element of a free variable. Seconds count tuning, and not compiling.
nutpie runs with its diagonal and its low-rank mass matrix, and the better one counts.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from models import HEADLINE, MODELS
from threadpoolctl import threadpool_limits

import pymc_polyagamma as pg

MASS_MATRICES = {"diagonal": {}, "low-rank": {"low_rank_modified_mass_matrix": True}}


class Run(NamedTuple):
    """One sampler's result. `errors` are the Monte Carlo standard errors of `medians`."""

    ess: float
    seconds: float
    medians: np.ndarray
    errors: np.ndarray
    divergences: int

    @property
    def rate(self) -> float:
        return self.ess / self.seconds


def measure(idata: Any, names: list[str], seconds: float | None = None) -> Run:
    """Summarise a result. Without `seconds`, it must record its own."""
    parts = [idata.posterior[name].values for name in names]
    values = np.dstack([part.reshape(*part.shape[:2], -1) for part in parts])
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


def run_nutpie(model: pm.Model, names: list[str], draws: int, modes: list[str]) -> Iterator[Run]:
    """Run nutpie once for each kind of mass matrix."""
    compiled = nutpie.compile_pymc_model(model, var_names=names)
    for mode in modes:
        options = {"draws": draws, "chains": 2, "cores": 2, "seed": 1, "progress_bar": False}
        with threadpool_limits(1):
            start = time.perf_counter()
            idata = nutpie.sample(compiled, **options, **MASS_MATRICES[mode])
            seconds = time.perf_counter() - start
        yield measure(idata, names, seconds)


def show(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:#.2g}"


def race(name: str, draws: int, modes: list[str]) -> None:
    """Print one row of the table."""
    with pm.Model() as model:
        MODELS[name]()
        names = [variable.name for variable in model.free_RVs]
        options = {"chains": 2, "cores": 2, "random_seed": 1, "var_names": names}
        options |= {"progressbar": False, "compute_convergence_checks": False}
        native = measure(pg.sample(draws, **options), names)
        step = measure(pm.sample(draws, step=pg.PolyaGammaGibbs(), **options), names)
    peer = max(run_nutpie(model, names, draws, modes), key=lambda run: run.rate)
    distance = max(
        np.max(np.abs(run.medians - peer.medians) / np.hypot(run.errors, peer.errors))
        for run in (native, step)
    )
    ours = " | ".join(f"{show(run.rate)} ({show(run.rate / peer.rate)}×)" for run in (step, native))
    about = (MODELS[name].__doc__ or name).rstrip(".")
    print(f"| {about} | {show(peer.rate)} | {ours} | {distance:.1f} | {peer.divergences} |")


def main() -> None:
    """Print effective draws a second, and our largest distance from nutpie in standard errors."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--modes", nargs="+", choices=MASS_MATRICES, default=list(MASS_MATRICES))
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"unknown models: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    for package in ("pymc", "pymc_polyagamma"):
        logging.getLogger(package).setLevel(logging.ERROR)
    print("| Model | nutpie | `pm.sample` with our step | `sample` | Distance | Its divergences |")
    print("|---" * 6 + "|")
    for name in arguments.models or [model.__name__ for model in HEADLINE]:
        race(name, arguments.draws, arguments.modes)


if __name__ == "__main__":
    main()
