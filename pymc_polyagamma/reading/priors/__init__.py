"""Reads Gaussian distributions as weighted residuals."""
