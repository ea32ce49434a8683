"""Quantities of mean zero that are recorded with each draw, and cancel an average's noise."""
