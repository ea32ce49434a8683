"""Ready systems. Each module has a `potential` and a `build` that returns a PyMC model."""

from . import (
    conical_intersection,
    harmonic,
    liquid_water,
    morse_oh,
    neon,
    paper_1d,
    paper_2d,
    para_hydrogen,
    two_level,
    water,
    water_cluster,
)

__all__ = [
    "conical_intersection",
    "harmonic",
    "liquid_water",
    "morse_oh",
    "neon",
    "paper_1d",
    "paper_2d",
    "para_hydrogen",
    "two_level",
    "water",
    "water_cluster",
]
