"""What the benchmarks of time and memory share."""

import argparse
import contextlib
import logging
import multiprocessing
import resource
import sys
import tracemalloc
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

QUIET = {"progressbar": False, "compute_convergence_checks": False}


def silence() -> None:
    """Keep warnings and log lines out of a table."""
    warnings.simplefilter("ignore")
    for package in ("pymc", "pymc_polyagamma"):
        logging.getLogger(package).setLevel(logging.ERROR)


def add_names(parser: argparse.ArgumentParser, known: Collection[str]) -> None:
    """Let the command line pick some of the `known` names."""

    def name(given: str) -> str:
        if given not in known:
            raise argparse.ArgumentTypeError(f"{given!r} is not one of {', '.join(known)}")
        return given

    parser.add_argument("names", nargs="*", type=name, help=f"any of {', '.join(known)}")


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    """Return the largest resident size so far, as the operating system counts it."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


@contextlib.contextmanager
def allocations() -> Iterator[Callable[[], float]]:
    """Yield a function that gives the most megabytes held so far by what the block allocates."""
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
