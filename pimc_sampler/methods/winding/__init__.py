"""Paths that wind around a period, as a light rotor's do."""
