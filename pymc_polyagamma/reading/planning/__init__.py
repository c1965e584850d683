"""Decides which variables are updated, and how."""
