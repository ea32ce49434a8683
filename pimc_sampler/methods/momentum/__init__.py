"""Momentum distributions, from paths that are opened."""
