"""Moves on the scales and indicators that shape the coefficients."""
