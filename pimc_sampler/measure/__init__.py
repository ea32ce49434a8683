"""Rings as PyMC variables, put together from a path, an action and a source of forces."""
