"""Other ways to the same posterior, to compare with."""

from pymc_polyagamma.baselines.random_walk import metropolis
from pymc_polyagamma.baselines.textbook import devroye, gibbs, truncated_sum

__all__ = ["devroye", "gibbs", "metropolis", "truncated_sum"]
