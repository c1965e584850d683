"""How the cost of a draw after tuning, and our memory, grow with ten times the data.

    python benchmarks/growth.py [CASE ...]

Each size runs one chain in a new process, and is timed by the processor's clock. *Our peak* is the
most that reading the model, tuning and drawing hold at once, beyond the model and the kept draws.
The case `tall` also times `sample` as a whole, against gradients of PyMC's own compiled density.
"""

import argparse
import math
import time
import timeit
from collections.abc import Callable, Iterable
from typing import NamedTuple

import arviz as az
import models
import numpy as np
import pymc as pm
import xarray as xr
from footprint import QUIET, add_names, allocations, in_fresh_process, peak_megabytes, silence

import pymc_polyagamma as pg
from pymc_polyagamma.core.chains.sampler import Chain, Sampler
from pymc_polyagamma.reading import Detection, detect
from pymc_polyagamma.running.results import value_draws
from pymc_polyagamma.running.starts import chain_starts
from pymc_polyagamma.running.threads import one_blas_thread


class Case(NamedTuple):
    """A model, the smaller of its two sizes and what that counts, and how many draws to time."""

    add: Callable[[int], None]
    size: int
    unit: str
    draws: int


CASES = {
    "student": Case(models.student_priors, 20_000, "rows", 400),
    "2pl": Case(models.two_parameter, 1_000, "people", 300),
    "occupancy": Case(models.occupancy, 10_000, "sites", 200),
    "lattice": Case(models.lattice, 1_000, "cells", 500),
    "texts": Case(models.texts, 2_000, "columns", 300),
    "tall": Case(models.tall, 100_000, "rows", 1000),
}
WATCHED = 50  # Elements of a variable. Among more, the least ESS would fall by chance alone.
EFFECTIVE_DRAWS, GRADIENTS = 4000, 100


class Cost(NamedTuple):
    """The table's columns. A draw and an effective one are in milliseconds."""

    tuning_seconds: float
    draw: float
    effective_draw: float
    our_megabytes: float
    process_megabytes: float


def least_ess(variables: Iterable[np.ndarray]) -> float:
    """Return the least bulk ESS of evenly spread elements. The first axes are chain and draw."""
    flat = [x.reshape(*x.shape[:2], -1) for x in variables if x.dtype.kind == "f"]
    values = np.dstack([x[..., :: math.ceil(x.shape[-1] / WATCHED)] for x in flat])
    return float(az.ess(xr.Dataset({"all": (("chain", "draw", "element"), values)}))["all"].min())


def new_chain(model: pm.Model, detection: Detection, rng: np.random.Generator) -> Chain:
    """Start a chain as `sample` does, which does not time tuning and drawing apart."""
    [start] = chain_starts(model, detection, None, [rng])
    sampler = Sampler(detection.problem)
    sampler.prepare(start.state)
    return sampler.chain(start.state, start.rng, start.jitter)


def run(chain: Chain, count: int) -> np.ndarray:
    states = np.empty((count, chain.problem.size))
    chain.run(states, np.empty((count, len(chain.stat_names))))
    return states


def measure(name: str, size: int) -> Cost:
    silence()
    case, rng = CASES[name], np.random.default_rng(1)
    once = QUIET | {"draws": 5, "chains": 1, "cores": 1, "random_seed": 1}
    pg.sample(model=models.build(case.add, case.size // 10), **once)  # Loads the compiled code.
    model = models.build(case.add, size)
    with one_blas_thread():
        with allocations() as peak:
            pg.sample(model=model, tune=0, **once)
            detection = detect(model)
            chain = new_chain(model, detection, rng)
            began = time.process_time()
            while chain.tuning_left:
                run(chain, 1)
            chain.stop_tuning()
            tuning, ours, whole = time.process_time() - began, peak(), peak_megabytes()
        began = time.process_time()
        values = value_draws(detection, run(chain, case.draws), rng)
        taken = 1000 * (time.process_time() - began)
    ess = least_ess(x[None] for x in values.values())
    return Cost(tuning, taken / case.draws, taken / ess, ours, whole)


def against_gradients(size: int) -> str:
    """Lengthen a default run until it has enough effective draws, and time the last one."""
    silence()
    model, draws = models.build(models.tall, size), EFFECTIVE_DRAWS // 4
    while True:
        idata = pg.sample(draws, chains=4, random_seed=1, model=model, **QUIET)
        if (ess := least_ess([idata.posterior["slopes"].values])) >= EFFECTIVE_DRAWS:
            break
        draws = math.ceil(1.1 * draws * EFFECTIVE_DRAWS / ess)
    gradient, point = model.compile_dlogp(), {"slopes": idata.posterior["slopes"].values[0, 0]}
    theirs = GRADIENTS * min(timeit.repeat(lambda: gradient(point), number=1, repeat=10))
    return (
        f"On {size:,} rows, 4 chains of {draws:,} draws give {ess:,.0f} effective ones in "
        f"{idata.sample_stats.attrs['sampling_time']:.2f} s, with tuning. "
        f"{GRADIENTS} gradients of PyMC's density take {theirs:.2f} s."
    )


def show(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_names(parser, CASES)
    names = parser.parse_args().names or CASES
    print("| Model | Size | Tuning, s | ms a draw | ms an effective draw ", end="")
    print("| Our peak, MB | Process's peak, MB |\n" + "|---" * 7 + "|")
    for name in names:
        size, unit = CASES[name].size, CASES[name].unit
        small = in_fresh_process(measure, name, size)
        print(f"| {name} | {size:,} {unit} | {' | '.join(map(show, small))} |", flush=True)
        large = in_fresh_process(measure, name, 10 * size)
        cells = [f"{show(b)} ({b / a:.1f}×)" for a, b in zip(small, large, strict=True)]
        print(f"| | {10 * size:,} {unit} | {' | '.join(cells)} |", flush=True)
    if "tall" in names:
        print("\n" + in_fresh_process(against_gradients, 10 * CASES["tall"].size))


if __name__ == "__main__":
    main()
