"""Averages under another potential, from stored rings."""
