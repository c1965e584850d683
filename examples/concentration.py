"""From the prior to the posterior, which concentrates on the truth as the data grow.

After Märtens and Ip (2015), "Bayesian Logistic Regression with Poly-Gamma latent variables". They
do not say how the covariate was drawn; here it is standard normal.
"""

import logging
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_polyagamma as pg

OUTPUT = Path("output")
TRUTH = np.array([1.0, 1.0])


def simulate(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = np.column_stack([np.ones(rows), rng.normal(size=rows)])
    return x, rng.random(rows) < expit(x @ TRUTH)


def regression(x: np.ndarray, y: np.ndarray, precision: float) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", tau=precision, shape=2) if precision else pm.Flat("beta", shape=2)
        pm.Bernoulli("y", logit_p=x @ beta, observed=y)
    return model


def posterior(model: pm.Model, rng: np.random.Generator) -> np.ndarray:
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    idata = pg.sample(400, tune=100, chains=1, boost=False, model=model, random_seed=rng, **quiet)
    return idata.posterior["beta"].values[0]


def plot_prior_and_posterior(rng: np.random.Generator) -> None:
    x, y = simulate(100, rng)
    most_likely = pg.laplace(regression(x, y, precision=0)).mode.to_numpy()
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
    for ax, precision in zip(axes, (0.01, 1), strict=True):
        draws = posterior(regression(x, y, precision), rng)
        prior = rng.normal(scale=precision**-0.5, size=(4000, 2))
        ax.plot(*prior.T, ".", color="0.75", markersize=3, label="prior")
        ax.plot(*draws.T, ".", markersize=3, label="posterior")
        ax.plot(*most_likely, "X", color="C1", markeredgecolor="w", markersize=10, label="ML")
        ax.plot(*TRUTH, "k+", markersize=12, label="truth")
        ax.set(title=f"n = 100, prior precision {precision}", xlabel="intercept", ylabel="slope")
        ax.set(xlim=(-3, 3), ylim=(-3, 3))
        mean = draws.mean(0).round(2)
        print(f"Precision {precision}: posterior mean {mean}, ML {most_likely.round(2)}")
    axes[0].legend(loc="lower left")
    figure.savefig(OUTPUT / "prior_and_posterior.png", dpi=150)


def plot_concentration(sizes: tuple[int, ...], repeats: int, rng: np.random.Generator) -> None:
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    data = {rows: [simulate(rows, rng) for _ in range(repeats)] for rows in sizes}
    for ax, precision, marker in zip(axes[:2], (0.01, 10), "os", strict=True):
        errors = []
        for rows in sizes:
            fits = np.array([posterior(regression(x, y, precision), rng) for x, y in data[rows]])
            errors.append(np.mean(np.sum((fits.mean(1) - TRUTH) ** 2, axis=1)))
            ax.plot(*fits[0].T, ".", markersize=3, label=f"n = {rows:,}")
        ax.plot(*TRUTH, "k+", markersize=12)
        ax.set(title=f"Prior precision {precision}", xlabel="intercept", ylabel="slope")
        ax.set(xlim=(-1, 3), ylim=(-1, 3))
        axes[2].loglog(sizes, errors, f"k{marker}-", mfc="w", label=f"precision {precision}")
        print(f"Precision {precision}: squared error {np.round(errors, 4)} at n = {sizes}")
    print("Published: the error falls, more slowly under the strong prior.")
    axes[0].legend(markerscale=3)
    axes[2].set(title="Squared error of the posterior mean", xlabel="n")
    axes[2].legend()
    figure.savefig(OUTPUT / "concentration.png", dpi=150)


def main(sizes: tuple[int, ...] = (50, 200, 1000, 5000), repeats: int = 20) -> None:
    OUTPUT.mkdir(exist_ok=True)
    rng = np.random.default_rng(1)
    plot_prior_and_posterior(rng)
    plot_concentration(sizes, repeats, rng)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # Each of hundreds of short runs would report on itself.
    main()
