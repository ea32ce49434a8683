"""Constant pressure: the cell's volume and shape as variables."""
