"""The reactants' whole well, which may go on below the interval that the user has given."""

from collections.abc import Callable
from dataclasses import replace

from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.flux import DividingSurface, top_of
from pimc_sampler.studies.barriers.profiles import ProfileSearch
from pimc_sampler.studies.driver import Study
from pimc_sampler.thresholds import NEGLIGIBLE_SHARE

# In kT: the error of the profile on which the surface and the trajectories are planned.
ROUGH_ERROR = 0.4
# The reactants' side of the interval grows by this share, up to so many times.
_GROWTH = 0.6
_MOST_WIDENINGS = 5


def rough_profile(
    study: Study,
    biased_over: Callable[[tuple[float, float]], BiasedRing],
    interval: tuple[float, float],
    place: float | None,
    goal: float,
) -> tuple[ProfileSearch, DividingSurface | None]:
    """Make a profile that holds the reactants, and give its surface unless a budget ends first."""
    first = profile = ProfileSearch(study, biased_over(interval))
    given = None
    low = interval[0]
    for count in range(1, _MOST_WIDENINGS + 2):
        profile.refine(ROUGH_ERROR)
        if profile.fits is None or (given and study.missed):
            return profile, None
        grid = profile.biased.grid
        place = _top(profile, study) if place is None else place
        if place is None:
            return profile, None
        surface = DividingSurface(profile.fits.centroid, place, grid.low)
        given = given or surface
        if rim := _rim(surface, given.low, goal):
            return profile, rim
        if profile.biased.stops_short and grid.low > low:  # at the limit of f's own range
            return profile, surface
        if surface.has_free_reactants:  # the user's interval then says how many there are
            return first, given
        if study.missed:
            return profile, None
        if count <= _MOST_WIDENINGS:
            low = max(grid.low - _GROWTH * (place - grid.low), grid.high - grid.period)
            profile = ProfileSearch(study, biased_over((low, grid.high)), count)
    raise ValueError(
        f"The free energy still falls below f = {grid.low:.4g}, so the reactants have no well and "
        "no first-order rate. Hold them with a restraint, or choose another f."
    )


def _top(profile: ProfileSearch, study: Study) -> float | None:
    assert profile.fits is not None
    if (place := top_of(profile.fits.centroid)) is None and not study.missed:
        grid = profile.biased.grid
        raise ValueError(
            f"interval=({grid.low:g}, {grid.high:g}) holds no barrier: the profile has no maximum "
            "inside it. Look at it with free_energy_profile, and widen the interval."
        )
    return place


def _rim(surface: DividingSurface, asked: float, goal: float) -> DividingSurface | None:
    """Let the reactants end at the first barrier from `asked` on, or where they have faded out."""
    grid = surface.curve.grid
    is_whole = surface.missing_share < NEGLIGIBLE_SHARE * goal
    if grid.is_closed and not (is_whole or surface.has_free_reactants):
        surface = replace(surface, low=surface.place - grid.period)
        is_whole = True
    for top in surface.tops(0):
        if top < asked + grid.cell:
            return replace(surface, low=float(top))
    return surface if is_whole else None
