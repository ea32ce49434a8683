"""What may put a profile beyond its errors."""

import numpy as np

from pimc_sampler.analysis.estimates import participation_ratio
from pimc_sampler.analysis.printing import with_error
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.dissociation import Dissociation
from pimc_sampler.diagnostics.mixing import Mixing
from pimc_sampler.diagnostics.time_step import TimeStep
from pimc_sampler.methods.tunnelling.check import TunnellingPaths
from pimc_sampler.methods.wells.check import Wells
from pimc_sampler.methods.wells.hops import UncrossedBarriers
from pimc_sampler.studies.barriers import bias
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.search import Checked, plain_average
from pimc_sampler.thresholds import (
    BEYOND_THE_WALL,
    CUT_OFF,
    FEWEST_AT_A_PLACE,
    LEAST_ESS,
    LEAST_PROFILE_ESS,
    SURELY,
    WIDE_LOOP,
)


def in_a_bias(trace: Trace, ring: str) -> Checked:
    """Check a biased run. `is_covered` judges its mixing, and the rest would fault the bias."""
    places = plain_average("f", trace.values(ring + bias.PLACE))
    return Checked(
        trace, [places], (Mixing, Wells, UncrossedBarriers, TunnellingPaths, Dissociation, TimeStep)
    )


def is_covered(fits: Fits) -> bool:
    """A slow motion across the coordinate takes more crossings to average out."""
    if fits.effective_size < LEAST_PROFILE_ESS or fits.gaps().size:
        return False
    return fits.effective_size >= LEAST_ESS or not about_direction(fits)


def about_coverage(fits: Fits) -> list[str]:
    start = f"interval=({fits.grid.low:g}, {fits.grid.high:g}) was not covered: "
    remedy = " Give it more time, narrow the interval, or choose an f that follows the slow motion."
    if (gaps := fits.gaps()).size:
        return [f"{start}no draw came near f = {gaps[0]:.4g}.{remedy}"]
    if not is_covered(fits):
        text = f"the chains crossed it so seldom that f has {fits.effective_size:.0f} effective"
        return [f"{start}{text} samples.{remedy}"]
    return []


def about_direction(fits: Fits) -> list[str]:
    """A surrogate transition crosses many times between two draws, which then have no direction."""
    if fits.uses_surrogate:
        return []
    loop = fits.hysteresis()
    if not abs(loop.mean) > max(WIDE_LOOP, SURELY * loop.error):
        return []
    return [
        "The mean force depends on the direction of travel, by "
        f"{with_error(loop.mean, loop.error)} kT. So there is a slow motion across f, and a "
        "barrier that this profile does not show. Choose an f that follows that motion too."
    ]


def is_limited_by_cells(fits: Fits, goal: float) -> bool:
    """Whether what keeps it from that error is its spline, which more draws would not mend."""
    curve = fits.centroid
    return curve.largest_error > goal and curve.values.error.max() < goal / 3


def about_resolution(fits: Fits, goal: float) -> list[str]:
    if not is_limited_by_cells(fits, goal):
        return []
    return [
        f"The profile has a feature about as narrow as its cells of {fits.grid.cell:.2g}, which "
        f"puts it off by {np.ptp(fits.centroid.roughness):.1g} kT or more. Narrow the interval."
    ]


def about_beads(fits: Fits, places: np.ndarray) -> list[str]:
    counts = np.interp(places, fits.grid.centres, fits.bead_counts)
    if counts.min() >= FEWEST_AT_A_PLACE:
        return []
    return [
        f"The beads' profile at f = {places[counts.argmin()]:.4g} rests on a few draws "
        f"({counts.min():.0f}), and may be off by more than its error. The bias is on the "
        "centroid, and seldom brings beads there. Ask for a smaller error."
    ]


def cut_off_beads(fits: Fits, places: np.ndarray) -> np.ndarray:
    """Give the share of the beads at `places` that the bias's walls cut off, or raise."""
    series = fits.weighted(bias.BEADS)
    cut = series[fits.in_last_cells].sum(axis=0) / np.maximum(series.sum(axis=0), 1e-300)
    shares = np.interp(places, fits.grid.centres, cut)
    if shares.max() > CUT_OFF:
        raise ValueError(
            f"Beads at f = {places.flat[shares.argmax()]:.4g} also belong to centroids beyond the "
            "interval, so their profile would be too high there. Widen the interval."
        )
    return BEYOND_THE_WALL * shares


def cut_off_average(fits: Fits, name: str, influence: np.ndarray) -> np.ndarray:
    """Give the part of an average that the bias's walls cut off. Raise if they cut off much."""
    grid = fits.grid
    weights = fits.weighted(bias.WEIGHT)
    if weights[fits.in_last_cells].sum() > CUT_OFF / 10 * weights.sum():
        raise ValueError(
            f"{name!r} could be averaged only over centroids from f = {grid.start:.4g} to "
            f"{grid.end:.4g}, and the ring would go further. Widen the interval until the profile "
            "rises at both ends."
        )
    offsets = np.concatenate(influence - influence.mean(axis=(0, 1)))
    return BEYOND_THE_WALL * abs(offsets[fits.in_last_cells].sum(axis=0)) / len(offsets)


def about_average(name: str, influence: np.ndarray) -> list[str]:
    # A third of a Gaussian's draws carry its variance.
    is_rare = 0 < np.max(participation_ratio(influence)) < FEWEST_AT_A_PLACE / 3
    return [f"{name!r} rests on a few draws. Ask for a smaller error."] * bool(is_rare)
