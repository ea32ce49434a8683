"""Compiled arithmetic that many parts share: random numbers, and vectorised functions."""
