"""Sources of forces."""
