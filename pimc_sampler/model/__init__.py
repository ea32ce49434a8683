"""Rings as PyMC variables, put together from a path, an action and a source of forces."""

from pimc_sampler.model import shapes  # noqa: F401  It registers a rewrite.
