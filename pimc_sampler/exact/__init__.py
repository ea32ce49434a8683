"""The grid solver."""
