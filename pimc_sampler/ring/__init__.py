"""A ring as a list of terms, and as variables of a PyMC model."""

from pimc_sampler.ring import shapes  # noqa: F401  It registers a rewrite.
