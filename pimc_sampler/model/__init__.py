"""The functions by which users put a ring in a model, and their checks on arguments."""
