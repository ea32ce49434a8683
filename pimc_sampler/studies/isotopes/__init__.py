"""Equilibrium isotope effects, and the quantum part of a free energy."""
