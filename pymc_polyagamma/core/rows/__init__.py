"""Passes over the rows of the likelihoods: ω and XᵀΩX, the log likelihood, and its curvature."""
