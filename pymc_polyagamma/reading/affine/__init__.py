"""Proves tensors affine in the coefficients, and writes them as matrices."""
