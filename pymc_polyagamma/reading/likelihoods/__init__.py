"""Recognises each likelihood family in a graph."""
