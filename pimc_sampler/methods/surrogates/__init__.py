"""Cheap forces that take the place of a calculator's, and how they are learnt."""
