"""Step methods for PyMC."""
