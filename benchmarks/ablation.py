"""What each step and modifier of the recipe gains, found by leaving it out.

    python benchmarks/ablation.py [MODEL ...] [--models FILE] [--omit NAME ...]

A gain is the effective draws a second of the whole recipe, over those without the part, in the
geometric mean over the seeds. Each seed is one chain, timed with its tuning by the processor's
clock. A gain of `inf` means that some element no longer moves. FILE defines `MODELS`, a dict of
functions that each return a PyMC model.
"""

import argparse
import contextlib
import functools
import runpy
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import arviz as az
import models
import numpy as np
import pymc as pm
import xarray as xr
from footprint import silence

from pymc_polyagamma.core.adapt.settings import Settings
from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.reading import detect
from pymc_polyagamma.running.starts import chain_starts
from pymc_polyagamma.running.threads import Start, one_blas_thread

GIBBS_DRAWS = {"omega", "precisions", "coefficients", "columns"}  # The method itself.
WATCHED = 12  # The elements that look slowest, for each of two measures.


class Asked(frozenset[str]):
    """Omits nothing, and notes the `names` that the recipe asks about."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def __contains__(self, name: object) -> bool:
        self.names.add(str(name))
        return False


def least_ess(draws: np.ndarray) -> float:
    """Return the least bulk or tail ESS among the columns."""
    if not np.ptp(draws, axis=0).all():
        return 0.0
    measures = (draws, abs(draws - np.median(draws, axis=0)))
    progress = [np.diff(x, axis=0).var(axis=0) / x.var(axis=0) for x in measures]
    slowest = np.unique([np.argsort(each)[:WATCHED] for each in progress])
    data = xr.Dataset({"x": (("chain", "draw", "element"), draws[None, :, slowest])})
    sizes = [az.ess(data, method="bulk")]
    sizes += [az.ess(data, method="quantile", prob=chance) for chance in (0.05, 0.95)]
    return min(float(size["x"].min()) for size in sizes)


def gains(
    model: pm.Model, only: Sequence[str], seeds: Sequence[int], draws: int
) -> Iterator[tuple[str, float]]:
    """Yield the gain of each part that changes this model's draws."""
    detection = detect(model)
    problem = detection.problem
    watched = np.setdiff1d(problem.updated_indices(), problem.indicator_indices())

    def start(seed: int) -> Start:
        return chain_starts(model, detection, None, [np.random.default_rng(seed)])[0]

    def measure(sampler: Sampler, seed: int, count: int) -> tuple[float, float]:
        """Return the effective draws and the seconds."""
        own, began = start(seed), time.process_time()
        with contextlib.closing(sampler.chain(own.state, own.rng, own.jitter)) as chain:
            while chain.tuning_left:
                chain.draw(chain.tuning_left)
            chain.stop_tuning()
            states = chain.draw(count)
        seconds = time.process_time() - began
        return least_ess(states[:, watched]), seconds

    def prepared(settings: Settings) -> Sampler:
        sampler = Sampler(problem, settings=settings)
        sampler.prepare(start(0).state)
        return sampler

    asked = Asked()
    samplers = {"": prepared(Settings(omitted=asked))}
    measure(samplers[""], 0, 100)  # A first chain has code to load.
    variants = {name: Settings(omitted=frozenset({name})) for name in asked.names - GIBBS_DRAWS}
    if asked.names & {"coefficients", "columns"}:
        variants["over-relaxation"] = Settings(over_relaxation=0.0)
    samplers |= {x: prepared(variants[x]) for x in sorted(variants) if x in (only or variants)}
    if len(samplers) == 1:
        return
    # The variants take turns, so that a slow spell of the machine hits them alike.
    found = np.array([[measure(x, seed, draws) for x in samplers.values()] for seed in seeds])
    ess, seconds = found.T
    with np.errstate(divide="ignore"):
        rates = np.exp(np.log(ess / seconds).mean(axis=1))
        for k, name in enumerate(samplers):
            if not np.array_equal(ess[k], ess[0]):
                yield name, float(rates[0] / rates[k])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--models", metavar="FILE")
    parser.add_argument("--omit", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=3000)
    options = parser.parse_args()
    builders: dict[str, Callable[[], pm.Model]] = (
        runpy.run_path(options.models)["MODELS"]
        if options.models
        else {name: functools.partial(models.build, add) for name, add in models.MODELS.items()}
    )
    if unknown := set(options.names) - set(builders):
        parser.error(f"{', '.join(sorted(unknown))} is not among {', '.join(builders)}")
    silence()
    table: dict[str, dict[str, float]] = defaultdict(dict)
    for name in options.names or builders:
        with one_blas_thread():
            for part, gain in gains(builders[name](), options.omit, options.seeds, options.draws):
                table[part][name] = gain
                print(f"{name:22} {part:26} {gain:6.2f}", flush=True)
    print(
        "\n| Step or modifier | Models | Median gain | Largest gain | On |\n|---|---|---|---|---|"
    )
    for part, own in sorted(table.items()):
        best, median = max(own, key=own.__getitem__), np.median(list(own.values()))
        print(f"| {part} | {len(own)} | {median:.2f} | {own[best]:.2f} | {best} |")


if __name__ == "__main__":
    main()
