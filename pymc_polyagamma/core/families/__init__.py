"""Likelihood families: each one's log density, gradient and curvature, row by row."""
