"""Builds the record from a plan, and checks it."""
