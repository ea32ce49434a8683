"""Sums over the pairs of atoms within a cutoff."""
