"""Replica exchange, or parallel tempering."""
