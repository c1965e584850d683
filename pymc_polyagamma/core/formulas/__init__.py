"""Formulas on vectors, their derivatives, and a machine that runs them without compiling.

A model's own arithmetic is written as `expressions`, laid out as a `program`, and run by the one
compiled `machine`. Each instruction is a vectorised loop, so interpreting costs next to nothing.
"""
