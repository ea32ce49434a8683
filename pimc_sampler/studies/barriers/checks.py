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
from pimc_sampler.thresholds import CUT_OFF, FEWEST_AT_A_PLACE, LEAST_PROFILE_ESS, SURELY, WIDE_LOOP


def in_a_bias(trace: Trace, ring: str) -> Checked:
    """Check a biased run. `is_covered` judges its mixing, and the rest would fault the bias."""
    places = plain_average("f", trace.values(ring + bias.PLACE))
    return Checked(
        trace, [places], (Mixing, Wells, UncrossedBarriers, TunnellingPaths, Dissociation, TimeStep)
    )


def is_covered(fits: Fits) -> bool:
    return fits.effective_size >= LEAST_PROFILE_ESS and not fits.gaps().size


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
        f"The profile depends on the direction of travel, by {with_error(loop.mean, loop.error)} "
        "kT. So there is a slow motion across f, and a barrier that this profile does not show. "
        "Choose an f that follows that motion too."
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
    texts = []
    centres = fits.grid.centres
    counts = np.interp(places, centres, fits.bead_counts)
    if counts.min() < FEWEST_AT_A_PLACE:
        texts.append(
            f"The beads' profile at f = {places[counts.argmin()]:.4g} rests on a few draws "
            f"({counts.min():.0f}), and may be off by more than its error. The bias is on the "
            "centroid, and seldom brings beads there. Ask for a smaller error."
        )
    series = fits.weighted(bias.BEADS)
    cut = series[fits.in_last_cells].sum(axis=0) / np.maximum(series.sum(axis=0), 1e-300)
    if (shares := np.interp(places, centres, cut)).max() > CUT_OFF:
        texts.append(
            f"Beads at f = {places[shares.argmax()]:.4g} also belong to centroids beyond the "
            "interval, so their profile is too high there. Widen the interval."
        )
    return texts


def about_average(fits: Fits, name: str, influence: np.ndarray) -> list[str]:
    texts = []
    grid = fits.grid
    weights = fits.weighted(bias.WEIGHT)
    if weights[fits.in_last_cells].sum() > CUT_OFF / 10 * weights.sum():
        texts.append(
            f"{name!r} is averaged only over centroids from f = {grid.start:.4g} to "
            f"{grid.end:.4g}, and the ring would go further. Widen the interval until the profile "
            "rises at both ends."
        )
    counts = participation_ratio(influence)
    # A third of a Gaussian's draws carry its variance.
    if 0 < np.max(counts) < FEWEST_AT_A_PLACE / 3:
        texts.append(f"{name!r} rests on a few draws. Ask for a smaller error.")
    return texts
