"""Step methods, and the bridge from a PyMC model to the compiled loop."""

from pimc_sampler.steps import volume_step  # noqa: F401  It offers itself to pm.sample.
