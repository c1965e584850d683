"""The Laplace approximation against the exact posterior, and its predictions, as the prior widens.

After Altmeyer (2021), "Bayesian Logistic Regression". The mixture that the features come from is
not published; ours has two components, one on each side of the true boundary.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit, log_expit

import pymc_polyagamma as pg

OUTPUT = Path("output")
TRUTH = np.array([10, 0.75, -2.5])


def regression(x: np.ndarray, y: np.ndarray, sigma: float | None) -> pm.Model:
    with pm.Model() as model:
        w = pm.Normal("w", 0, sigma, shape=3) if sigma else pm.Flat("w", shape=3)
        pm.Bernoulli("y", logit_p=w[0] + pm.Data("x", x) @ w[1:], observed=y)
    return model


def plot_slopes(ax: plt.Axes, fit: pg.LaplaceFit, x: np.ndarray, y: np.ndarray, sd: float) -> None:
    """Draw both log densities of the slopes, with the intercept held at its mode."""
    mode, precision = fit.mode.to_numpy(), np.linalg.inv(fit.covariance)[1:, 1:]
    shifts = np.stack(np.meshgrid(np.linspace(-2, 2, 150), np.linspace(-1, 1, 150)), axis=-1)
    slopes = mode[1:] + shifts
    exact = log_expit((mode[0] + slopes @ x.T) * (2 * y - 1)).sum(-1)
    exact -= np.sum(slopes**2, axis=-1) / (2 * sd**2)
    gaussian = -np.sum(shifts @ precision * shifts, axis=-1) / 2
    for density, colour, style in ((exact - exact.max(), "C0", "-"), (gaussian, "k", "--")):
        ax.contour(*slopes.T, density.T, [-4.5, -2, -0.5], colors=colour, linestyles=style)
    ax.set(xlabel="w₁", ylabel=f"prior sd {sd:g}\nw₂")


def main(draws: int = 2000, points: int = 50, sds: tuple[float, ...] = (1, 5, 50)) -> None:
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 2)) + np.where(rng.random((100, 1)) < 0.5, [1, 3], [-1, 5])
    y = rng.random(100) < expit(TRUTH[0] + x @ TRUTH[1:])
    mesh = np.meshgrid(np.linspace(-8, 8, points), np.linspace(-2, 10, points))
    new = {"x": np.reshape(mesh, (2, -1)).T}
    most_likely = pg.laplace(regression(x, y, None)).mode.to_numpy()
    print(f"Published, and true here: w = {TRUTH}. Maximum likelihood: {most_likely.round(2)}")

    size = (15, 2.9 * len(sds))
    figure, grid = plt.subplots(len(sds), 5, figsize=size, layout="constrained", squeeze=False)
    for axes, sd in zip(grid, sds, strict=True):
        with regression(x, y, sd):
            fit = pg.laplace(draws=draws, random_seed=1)
            idata = pg.sample(draws, chains=2, random_seed=1, progressbar=False)
            surfaces = {
                f"Laplace, {method}": pg.predict_proba(fit, new, method=method)["mean"].values
                for method in ("plug-in", "monte-carlo", "probit")
            }
            exact = pg.predict_proba(idata, new)["mean"].values
        mean = idata.posterior["w"].values.mean((0, 1))
        print(f"Prior sd {sd:g}: mode {fit.mode.to_numpy().round(2)}, exact mean {mean.round(2)}")
        for name, surface in surfaces.items():
            print(f"  {name}: within {np.abs(surface - exact).max():.3f} of the exact probability")

        plot_slopes(axes[0], fit, x, y, sd)
        axes[0].plot(*most_likely[1:], "X", color="C1", markersize=9)
        for ax, (name, p) in zip(axes[1:], (surfaces | {"Exact": exact}).items(), strict=True):
            bands = ax.contourf(*mesh, p.reshape(points, -1), np.linspace(0, 1, 11), cmap="RdBu")
            ax.scatter(*x.T, s=10, c=np.where(y, "w", "k"), edgecolors="k", linewidths=0.4)
            ax.set(title=name, xlabel="x₁", ylabel="x₂")
    grid[0, 0].set_title("Exact (solid), Laplace (dashed), ML (×)", fontsize=10)
    figure.colorbar(bands, ax=grid, label="P(y = 1)", aspect=40)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "laplace_surfaces.png", dpi=120)


if __name__ == "__main__":
    main()
