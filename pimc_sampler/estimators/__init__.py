"""Estimators, as PyMC variables."""
