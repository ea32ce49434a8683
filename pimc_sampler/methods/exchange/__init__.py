"""Identical particles: bosons and fermions."""
