"""A χ² test whose cells reach far into both tails."""

import numpy as np
from scipy import stats


def levels(draws):
    """Return cumulative probabilities, down to tails that expect 20 of so many draws."""
    tail = np.geomspace(20 / draws, 0.005, 8)
    return np.r_[tail, np.linspace(0.01, 0.99, 197), 1 - tail[::-1]]


def p_value(draws, edges, below):
    """Test the draws against a law that has the probabilities `below` under `edges`."""
    counts, _ = np.histogram(draws, np.r_[-np.inf, edges, np.inf])
    return stats.chisquare(counts, len(draws) * np.diff(np.r_[0, below, 1])).pvalue
