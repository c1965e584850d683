"""Simulation-based calibration of the default sampler, tuning included (Talts et al., 2018).

    python benchmarks/calibration.py

Where the truth is drawn from the prior, its rank among posterior draws must be uniform.
"""

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit

from pymc_polyagamma.core.chains.sampler import Sampler
from pymc_polyagamma.core.families.logit import Logit
from pymc_polyagamma.core.record import (
    Affine,
    Effects,
    GaussianRows,
    LikelihoodRows,
    Problem,
    System,
    Variable,
)

# The prior mean of the intercept. Every coefficient's prior standard deviation is 1.
CASES = {"balanced": 0.0, "rare events": -6.5}
SIZE, KEPT, THINNING, BINS = 3, 39, 6, 10


def posterior_draws(
    x: np.ndarray, y: np.ndarray, mean: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Run one chain as `sample` does, without the cost of building a PyMC model each time."""
    every, zeros = np.arange(SIZE), np.zeros(SIZE, dtype=np.int64)
    logit = Affine(np.zeros(len(x)), ((every, x),))
    rows = LikelihoodRows("y", Logit(), (logit,), (Affine(1.0 * y), Affine(np.ones(len(x)))))
    prior = GaussianRows("beta", Affine(-mean, ((every, np.eye(SIZE)),)), np.ones(SIZE), zeros)
    effects = Effects(SIZE, every, every, zeros, np.ones(SIZE))
    system = System(slice(0, SIZE), effects, (rows,), (prior,), None, zeros[:0])
    sampler = Sampler(Problem((Variable("beta", (SIZE,), "float64", 0, True),), (system,)))
    sampler.prepare(mean)
    chain = sampler.chain(mean, rng, np.ones(SIZE, dtype=bool))

    def run(count: int) -> np.ndarray:
        draws = np.empty((count, SIZE))
        chain.run(draws, np.empty((count, len(chain.stat_names))))
        return draws

    while chain.tuning_left:
        run(chain.tuning_left)
    chain.stop_tuning()
    return run(KEPT * THINNING)[::THINNING]


def smallest_p_value(case: str, replicates: int, rows: int) -> float:
    """Test the ranks of each coefficient, and of the log likelihood, for uniformity."""
    rng, mean = np.random.default_rng(0), np.append(CASES[case], np.zeros(SIZE - 1))
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, SIZE - 1))])
    counts = np.zeros((SIZE + 1, BINS))
    for _ in range(replicates):
        truth = rng.normal(mean)
        y = rng.random(rows) < expit(x @ truth)
        points = np.vstack([truth, posterior_draws(x, y, mean, rng)])
        points = np.column_stack([points, log_expit((2 * y - 1) * (points @ x.T)).sum(axis=1)])
        ranks = np.sum(points[1:] < points[0], axis=0)
        counts[np.arange(SIZE + 1), ranks * BINS // (KEPT + 1)] += 1
    return float(stats.chisquare(counts, axis=1).pvalue.min())


if __name__ == "__main__":
    for name in CASES:
        p_value = smallest_p_value(name, replicates=3000, rows=2000)
        print(f"{name}: the smallest of {SIZE + 1} p-values is {p_value:.3f}")
