"""Refuse an improper posterior before the first draw. Nothing here knows of PyMC."""

from pymc_polyagamma.core.propriety.directions import check_propriety

__all__ = ["check_propriety"]
