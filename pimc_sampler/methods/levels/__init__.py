"""Several electronic levels, whose potential is a matrix."""
