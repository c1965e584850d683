"""Calls of `pm.sample`: their options, the variables that we claim, and handing a run over."""
