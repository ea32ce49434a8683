"""Reaction coordinates, and harmonic restraints on them."""
