"""A hand-tuned random walk beside the Gibbs sampler.

After Agarwal (2019), "Bayesian Logistic Regression". Its data are not public, so 100 rows with
standard normal covariates are simulated from the published posterior mean.
"""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_polyagamma as pg
from pymc_polyagamma.baselines import metropolis

OUTPUT = Path("output")
PUBLISHED_MEAN = np.array([-2.81, 2.34, 0.30, 0.99, -0.34])


def plot(chains: dict[str, np.ndarray]) -> plt.Figure:
    figure, grid = plt.subplots(5, 3, figsize=(11, 9), layout="constrained")
    for index, (trace, correlation, density) in enumerate(grid):
        for name, chain in chains.items():
            draws = chain[:, index]
            trace.plot(draws[:1000], linewidth=0.5, alpha=0.8)
            correlation.plot([1] + [np.corrcoef(draws[k:], draws[:-k])[0, 1] for k in range(1, 80)])
            density.hist(draws, 60, density=True, histtype="step", label=name)
        trace.set_ylabel(f"β[{index}]")
    for ax, title in zip(grid[0], ("First draws", "Autocorrelation", "Density"), strict=True):
        ax.set_title(title)
    figure.legend(*density.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main(draws: int = 100_000, prior_draws: int = 10_000) -> None:
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(100), rng.normal(size=(100, 4))])
    y = rng.random(100) < expit(x @ PUBLISHED_MEAN)
    options = {"draws": draws, "chains": 1, "random_seed": 1, "compute_convergence_checks": False}
    with pm.Model():
        beta = pm.Normal("beta", 0, 10, shape=5)
        pm.Bernoulli("y", logit_p=x @ beta, observed=y)
        walk = metropolis(tune=0, covariance=0.155 * np.eye(5), prior_draws=prior_draws, **options)
        fits = {"random walk": walk, "Gibbs": pg.sample(boost=False, **options)}

    acceptance = float(walk.sample_stats["accepted"].mean())
    print(f"Acceptance {acceptance:.4f}  (published: 0.2765, aiming at 0.23 to 0.30)")
    print(f"{'simulated from':>14}: mean {PUBLISHED_MEAN}")
    chains = {}
    for name, idata in fits.items():
        kept = idata.isel(draw=slice(draws // 100, None))  # The walk needs a while to arrive.
        chains[name] = kept.posterior["beta"].values[0]
        size = float(az.ess(kept)["beta"].min())
        print(f"{name:>14}: mean {chains[name].mean(0).round(2)}, smallest ESS {size:,.0f}")
    OUTPUT.mkdir(exist_ok=True)
    plot(chains).savefig(OUTPUT / "random_walk.png", dpi=130)


if __name__ == "__main__":
    main()
