"""Two overlapping classes on a line, told apart by a line, a parabola and a Gaussian process.

After Gundersen (2019), "Pólya-Gamma Augmentation", and Tiao (2021), "A Primer on Pólya-gamma
Random Variables, Part II".
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.stats import norm

import pymc_polyagamma as pg

OUTPUT = Path("output")
PUBLISHED_SAMPLER = {"boost": False, "chains": 1, "random_seed": 1, "progressbar": False}
PUBLISHED_SAMPLER["compute_convergence_checks"] = False


def line(rng: np.random.Generator) -> None:
    y = rng.random(2000) < 0.3
    x = np.where(y, rng.normal(0, 1, 2000), rng.normal(4, 1.4, 2000))
    with pm.Model():
        beta = pm.Normal("beta", shape=2)
        pm.Bernoulli("y", logit_p=beta[0] + beta[1] * pm.Data("x", x[:1000]), observed=y[:1000])
        idata = pg.sample(100, tune=0, **PUBLISHED_SAMPLER)
        x, y = x[1000:], y[1000:]
        wrong = (pg.predict_proba(idata, {"x": x})["mean"].values > 0.5) != y
    low, high = np.quantile(x[wrong], [0, 1])
    print(f"Line: test error {wrong.mean():.3f}, all at {low:.1f} < x < {high:.1f}")
    print("Published: errors only where the classes overlap.")
    figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
    bins = np.linspace(-4, 9, 53)
    ax.hist(x[y], bins, alpha=0.5, label="y = 1")
    ax.hist(x[~y], bins, alpha=0.5, label="y = 0")
    ax.hist(x[wrong], bins, color="k", label="misclassified")
    ax.set(xlabel="x", ylabel="test rows")
    ax.legend()
    figure.savefig(OUTPUT / "two_classes_line.png", dpi=150)


def plot_probability(ax: plt.Axes, name: str, x: np.ndarray, p: xr.Dataset, y: np.ndarray) -> None:
    truth = norm.pdf(x, 1, 1) / (norm.pdf(x, 1, 1) + norm.pdf(x, 0, 2))
    ax.fill_between(x, p["lower"], p["upper"], alpha=0.25, label="95% interval")
    ax.plot(x, p["mean"], label="posterior mean")
    ax.plot(x, truth, "k--", label="true p / (p + q)")
    ax.plot(x, y, "|", color="0.4")
    ax.set(title=name, xlabel="x", ylabel="P(y = 1)")
    covered = np.mean((p["lower"].values <= truth) & (truth <= p["upper"].values))
    distance = np.abs(p["mean"].values - truth).mean()
    print(f"{name}: {distance:.3f} from the true probability, covered at {covered:.0%} of rows")


def curves(draws: int, rows: int, rng: np.random.Generator) -> None:
    x = np.concatenate([rng.normal(1, 1, rows), rng.normal(0, 2, rows)])
    x, y = np.sort(x), np.argsort(x) < rows
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")

    with pm.Model():
        beta = pm.Normal("beta", tau=2, shape=3)
        pm.Bernoulli("y", logit_p=np.vander(x, 3, increasing=True) @ beta, observed=y)
        idata = pg.sample(draws, **PUBLISHED_SAMPLER)
        omega = pg.sample_omega(idata, random_seed=rng).values[0]
        plot_probability(axes[1], "Quadratic basis", x, pg.predict_proba(idata), y)
    axes[0].plot(x, omega[:40].T, ".", color="C0", markersize=2, alpha=0.3)
    axes[0].plot(x, omega.mean(0), "k")
    axes[0].set(title="Draws of ω, and their mean", xlabel="x", ylabel="ω")
    coefficients = pd.DataFrame(idata.posterior["beta"].values[0], columns=["1", "x", "x²"])

    with pm.Model():
        process = pm.gp.Latent(cov_func=2**2 * pm.gp.cov.ExpQuad(1, ls=2))
        pm.Bernoulli("y", logit_p=process.prior("f", X=x[:, None]), observed=y)
        idata = pg.sample(draws, **PUBLISHED_SAMPLER)
        plot_probability(axes[2], "Gaussian process", x, pg.predict_proba(idata), y)
    axes[1].legend(loc="upper left", bbox_to_anchor=(0, 0.93))
    figure.savefig(OUTPUT / "two_classes_curves.png", dpi=150)
    print("Published: pictures only, in which the quadratic fit follows the true probability.")

    pairs = pd.plotting.scatter_matrix(coefficients, figsize=(6, 6), hist_kwds={"bins": 30})
    pairs[0, 0].figure.suptitle("Coefficients of the quadratic basis")
    pairs[0, 0].figure.savefig(OUTPUT / "two_classes_pairs.png", dpi=150)


def main(draws: int = 1000, rows: int = 64) -> None:
    OUTPUT.mkdir(exist_ok=True)
    rng = np.random.default_rng(1)
    line(rng)
    curves(draws, rows, rng)


if __name__ == "__main__":
    main()
