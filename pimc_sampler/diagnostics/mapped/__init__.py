"""Harmonically mapped estimators (Moustafa and Schultz, arXiv:2408.11214).

They take the harmonic reference's share of an average exactly, and sample only what is left.
"""
