"""The springs, their spectrum and the units. NumPy and SciPy only."""
