"""Rings, actions and estimators, as PyMC variables."""
