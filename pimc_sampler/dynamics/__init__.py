"""The integrator, the Metropolis test and warm-up. No PyMC."""
