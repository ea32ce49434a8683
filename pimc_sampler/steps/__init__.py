"""Step methods for PyMC."""

from pimc_sampler.steps import volume_step  # noqa: F401  It offers itself to pm.sample.
