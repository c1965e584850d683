"""The numbers that steer tuning. None of them bears on exactness, only on speed."""

import math
from dataclasses import dataclass

from pymc_polyagamma.core.systems.layout import Route


@dataclass(frozen=True)
class Settings:
    """A `Sampler` takes these, so that tests and benchmarks can vary them."""

    #: The names of steps and modifiers that the recipe leaves out.
    omitted: frozenset[str] = frozenset()
    #: How a design is taken, if counted costs are not to choose.
    route: Route | None = None

    #: The sweeps in the first window of tuning. Each later window is twice as long as the last.
    first_window: int = 16
    #: The fewest windows, for a model without θ. With θ there is one more.
    least_windows: int = 3
    #: The most windows. A chain that runs beside other step methods has them all.
    most_windows: int = 6
    #: An element that keeps more autocorrelation than this is slow.
    slow: float = 0.8
    #: The draws, for each dimension, that a proposal's covariance is learnt from.
    draws_per_dimension: int = 40

    #: The gain of the step-size rule in the first window.
    gain: float = 0.8
    #: The target of a random walk: 0.44 is the best in one dimension (Gelman et al., 1996).
    walk_acceptance: float = 0.4
    #: The target of HMC. It is high because rejections come in runs in the tails.
    hmc_acceptance: float = 0.94
    #: The target of NUTS. It is above Stan's 0.8, since a short tuning sees less of the tails.
    nuts_acceptance: float = 0.85

    #: The angle of an HMC trajectory. A quarter turn is the best for a Gaussian, and skewness makes
    #: a posterior wider than its reference.
    trajectory_length: float = 0.6 * math.pi
    #: The most gradients in an HMC trajectory.
    most_gradients: int = 48
    #: The most doublings of a NUTS trajectory.
    most_depth: int = 9
    #: Beside HMC, there is one NUTS trajectory for so many gradients, for the sake of the tails.
    gradients_per_nuts: int = 16
    #: If NUTS needs more gradients than this, the metric gets a fifth window.
    long_trajectory: int = 10
    #: If HMC leaves more autocorrelation than this, NUTS takes its place.
    poor_hmc: float = 0.45
    #: The most dimensions in which independent proposals are tried.
    most_independent: int = 10
    #: A diagonal metric is mended where the curvature is outside this range, beside the median's.
    curvatures: tuple[float, float] = (1 / 8, 4.0)
    #: The correlation of a Gibbs draw with the last, given ω. On balanced data ω pulls the chain
    #: back by about as much, and a stronger reflection would slow the tails.
    over_relaxation: float = -0.6

    #: A draw's least share of starting, tuning and storing, in nanoseconds.
    overhead: float = 10_000.0
    #: The most repeats that a Metropolis step starts with.
    most_repeats: int = 6
    #: The most sweeps in a draw. Also the period of ω where it is too slow to pay.
    most_sweeps: int = 16
    #: The range of effective draws for each draw. Below it, the draws are thinned. Above it, the
    #: tails limit a chain, and squared jumps say little of them.
    efficiency: tuple[float, float] = (0.1, 0.85)
    #: The least, by column. One lag flatters a scale that thousands of coefficients hold back.
    least_by_column: float = 0.25
    #: Further repeats of a step gain less than the first, by this power.
    saturation: float = 0.3
    #: The gain in speed for which a frequency is changed, and that for which a step is dropped. The
    #: latter is larger, since one lag of a short window flatters a slow chain.
    worth: tuple[float, float] = (1.05, 1.2)

    def sweeps_in(self, windows: int) -> int:
        """Return the sweeps in the first so many windows."""
        return self.first_window * (2**windows - 1)
