"""Surrogate transitions: long runs on cheap forces, each with one test by the true energy."""
