"""Where a draw's time goes, and how far each part is from this machine's limits.

    python benchmarks/kernels.py

The limits are measured in the same run, on one thread: BLAS's rate for a large matrix product, and
the rate at which a dot product reads an array as large as the design.
"""

import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_polyagamma.core.arrays import Vector, aligned_zeros
from pymc_polyagamma.core.compiled.struct import Struct
from pymc_polyagamma.core.families.base import GRADIENT, VALUE
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.core.record import Affine, LikelihoodRows
from pymc_polyagamma.core.rows.passes import AugmentedPasses, TiledRows
from pymc_polyagamma.core.solvers.dense import dense_factor

SHAPES = {
    "saheart": (462, 10),
    "default": (10_000, 4),
    "rare": (50_000, 5),
    "spambase": (4_601, 58),
    "a million rows": (1_000_000, 50),
}
LOGITS, VARIATES, GRAM, GRADIENT_SUM, AUGMENT, EVALUATE = range(6)


class Stopwatch(Struct):
    """Repeats one part of a pass in compiled code, so that Python's time is not counted."""

    rows: AugmentedPasses
    effects: Vector
    logits: Vector
    ones: Vector
    gradient: Vector
    gram: Vector

    def __init__(self, size: int, width: int, rng: np.random.Generator) -> None:
        design = Affine(np.zeros(size), ((np.arange(width), rng.normal(size=(size, width))),))
        counts = Affine(1.0 * (rng.random(size) < 0.5)), Affine(np.ones(size))
        layout = TiledRows(LikelihoodRows("y", Logit(), (design,), counts), width)
        self.rows = layout.bind(0)
        self.effects = 2 * rng.normal(size=width) / np.sqrt(width)
        self.logits, self.ones = aligned_zeros(2, len(self.rows.variates))
        self.logits[:], self.ones[:] = 2 * rng.normal(size=len(self.logits)), 1
        self.gradient, self.gram = np.zeros(width), np.zeros(len(layout.pattern.first))
        self.rows.omega.restart(1)

    def repeat(self, part: int, repeats: int) -> None:
        rows, ones, design = self.rows, self.ones, self.rows.designs[0]
        for _ in range(repeats):
            if part == AUGMENT:
                rows.weigh(self.effects[None], 0, 1, self.gradient, self.gram)
            elif part == EVALUATE:
                rows.evaluate(self.effects, VALUE | GRADIENT, self.gradient)
            for tile in range(rows.last_tile if part < AUGMENT else 0):
                if part == LOGITS:
                    design.add_product(tile, self.effects, rows.evaluator.predictors[0])
                elif part == VARIATES:
                    rows.omega.fill(ones, self.logits, rows.variates)
                elif part == GRAM:
                    design.add_gram(tile, ones, self.gram)
                else:
                    design.add_gradient(tile, ones, self.gradient)


def least_seconds(work: Callable[[], object], tries: int = 9) -> float:
    """Return the best of several timings, which is the least disturbed."""
    best = np.inf
    for _ in range(tries):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def read_seconds(numbers: int) -> float:
    """Return the time that a dot product takes to read so many numbers."""
    data = aligned_zeros(max(numbers, 1 << 17)) + 1
    return least_seconds(lambda: data @ data, 25) * numbers / len(data)


def factor_seconds(width: int) -> float:
    """Time the Cholesky factor of an identity, which it leaves as it is, less the call."""
    full, empty = dense_factor(np.eye(width)), dense_factor(np.eye(0))
    return least_seconds(full.decompose, 200) - least_seconds(empty.decompose, 200)


def report(name: str, size: int, width: int, flops: float) -> None:
    """Print one row of the table."""
    watch = Stopwatch(size, width, np.random.default_rng(0))
    repeats = max(1, 2_000_000 // (size * width))
    logits, variates, gram, gradient, augment, evaluate = (
        least_seconds(lambda part=part: watch.repeat(part, repeats)) / repeats for part in range(6)
    )
    cells = [logits, variates, gram, gradient, augment, factor_seconds(width), evaluate]
    of_blas = size * width * (width + 1) / gram / flops
    of_bandwidth = read_seconds(size * width) / logits
    times = " | ".join(f"{1e6 * cell:,.1f}" for cell in cells)
    print(f"| {name}, {size:,} × {width} | {times} | {of_blas:.0%} | {of_bandwidth:.0%} |")


def main() -> None:
    """Print the table, in microseconds."""
    square = np.random.default_rng(0).normal(size=(1000, 1000))
    flops = 2e9 / least_seconds(lambda: square @ square, 5)
    print(f"BLAS: {flops / 1e9:.0f} GFLOP/s. Memory: {0.4 / read_seconds(50_000_000):.0f} GB/s.\n")
    print("| Design | Xβ | ω | XᵀΩX | Xᵀr | Whole ω pass | Cholesky | Gradient ", end="")
    print("| XᵀΩX against BLAS | Xβ against reading X |\n" + "|---" * 10 + "|")
    for name, shape in SHAPES.items():
        report(name, *shape, flops)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
