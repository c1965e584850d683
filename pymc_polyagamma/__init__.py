"""Exact Pólya-Gamma Gibbs sampling for logistic-type PyMC models."""
