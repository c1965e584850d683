"""Exact Pólya-Gamma variates beside truncated sums, and why Devroye's method is so efficient.

After Märtens and Ip (2015), "Bayesian Logistic Regression with Poly-Gamma latent variables".
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pymc_polyagamma import polyagamma_mean, polyagamma_pdf, random_polyagamma
from pymc_polyagamma.baselines import devroye, truncated_sum

OUTPUT = Path("output")


def envelope(omega: np.ndarray) -> np.ndarray:
    """Devroye's bound on the density of PG(1, 0): the first term of one series or the other."""
    x = 4 * omega
    left, right = (2 / (np.pi * x)) ** 1.5 * np.exp(-1 / (2 * x)), np.exp(-(np.pi**2) * x / 8)
    return 2 * np.pi * np.where(x <= 0.64, left, right)


def plot_variates(axes: list[plt.Axes], size: int, rng: np.random.Generator) -> None:
    z = np.zeros(size)
    samples = {
        "10 terms": (truncated_sum(z, 10, random_state=rng), "visibly wrong"),
        "100 terms": (truncated_sum(z, 100, random_state=rng), "looks right"),
        "exact": (random_polyagamma(1, z, random_state=rng), "right"),
    }
    omega = np.linspace(0.002, 0.4, 300)
    for ax, (name, (draws, published)) in zip(axes, samples.items(), strict=True):
        heights, edges = np.histogram(draws, bins=80, range=(0, 0.4))
        ax.stairs(heights / size / np.diff(edges), edges, fill=True, alpha=0.5, label="draws")
        ax.plot(omega, polyagamma_pdf(omega, 1, 0), "k", linewidth=1, label="density")
        ax.set(title=f"PG(1, 0), {name}", xlabel="ω")
        bias = draws.mean() / polyagamma_mean(1, 0) - 1
        error = draws.std() / polyagamma_mean(1, 0) / size**0.5
        print(f"{name:>9}: mean off by {bias:+.2%} ± {error:.2%}  (published: {published})")
    axes[0].legend()


def plot_rejections(axes: list[plt.Axes], size: int, rng: np.random.Generator) -> None:
    omega = np.linspace(0.01, 0.4, 400)
    axes[0].plot(omega, envelope(omega), linewidth=4, alpha=0.5, label="envelope")
    axes[0].plot(omega, polyagamma_pdf(omega, 1, 0), "k", linewidth=1, label="density")
    axes[0].set(title="Devroye's envelope", xlabel="ω")
    axes[0].legend()
    axes[1].plot(omega, 100 * (envelope(omega) / polyagamma_pdf(omega, 1, 0) - 1))
    axes[1].set(title="Its excess over the density", xlabel="ω", ylabel="per cent")

    tilts = np.linspace(0, 12, 13)
    counts = [devroye(np.full(size, z), random_state=rng, return_rejections=True)[1] for z in tilts]
    rates = 1e4 * np.array(counts) / size
    axes[2].plot(tilts, rates, "o-")
    axes[2].axhline(9, color="k", linestyle="--", linewidth=1, label="published bound")
    axes[2].set(title="Rejections in 10,000 draws", xlabel="z", ylim=(0, 11))
    axes[2].legend()
    print(f"Rejections in 10,000 draws: at most {rates.max():.1f}  (published: at most 9)")


def main(size: int = 1_000_000) -> None:
    rng = np.random.default_rng(1)
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    plot_variates(axes[0], size, rng)
    plot_rejections(axes[1], size, rng)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "variates.png", dpi=150)


if __name__ == "__main__":
    main()
