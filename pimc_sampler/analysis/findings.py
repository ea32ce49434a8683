"""What may be wrong with a run, in plain words, each with its remedy."""

from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage, estimate
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.features.bead_count import AIMED_ERROR, TOLERATED_ERROR, harmonic_guess
from pimc_sampler.features.bead_error import beads_for

_LARGEST_R_HAT = 1.05
_SMALLEST_ESS = 100
_SIGN_TO_NOISE = 10
_LARGEST_BEAD_ERROR = 0.05
# In kT per step. A sound run gains almost nothing on average, and a hot one several kT.
_MOST_HEATING = 1.0
_MOST_FAILURES = 0.01
_FEW_BEADS = 4


class Finding(NamedTuple):
    text: str
    # Whether the error bar cannot be trusted. Otherwise it is only something to know.
    serious: bool = True


def about_average(average: ThermalAverage) -> list[Finding]:
    name, r_hat, ess = repr(average.name), np.max(average.r_hat), np.min(average.ess)
    if not np.all(np.isfinite(average.mean)):
        return [Finding(f"{name} is not finite in some draws. Check its function.")]
    if not r_hat <= _LARGEST_R_HAT:
        text = (
            f"The chains disagree about {name} (R-hat {r_hat:.2f}). Raise tune and draws. If that "
            "does not help, they sit in wells that they cannot leave."
        )
        return [Finding(text)]
    if not ess >= _SMALLEST_ESS:
        return [Finding(f"{name} has only {ess:.0f} effective samples. Raise draws.")]
    return []


def about_signs(trace: Trace) -> list[Finding]:
    findings = []
    if (signs := trace.signs) is not None:
        sign = estimate("sign", signs)
        text = (
            f"{np.mean(signs < 0):.1%} of the draws have a negative weight, so the raw posterior "
            "mean is not the thermal average. thermal_average and the report apply the sign."
        )
        findings.append(Finding(text, serious=False))
        if not sign.mean > _SIGN_TO_NOISE * sign.mcse:
            text = (
                f"The mean sign, {sign.mean:.3f} ± {sign.mcse:.3f}, is too small to trust the "
                "average or its error. Raise draws, or the temperature."
            )
            findings.append(Finding(text))
    return findings


def about_beads(trace: Trace) -> list[Finding]:
    findings = []
    for ring in trace.rings:
        error, enough = harmonic_guess(ring) or (0.0, 0)
        if error > TOLERATED_ERROR:
            argument = ring.path.size_argument
            text = (
                f"The ring {ring.name!r} has too few beads for its temperature: at the sampled "
                f"curvature, {argument}={ring.springs.n_beads} misses about {error:.0%} of the "
                f"quantum spread, which the error bar does not include. Use {argument}={enough} "
                "or more, or extrapolate_beads."
            )
            findings.append(Finding(text))
    return findings


def about_bead_error(trace: Trace, average: ThermalAverage, values: np.ndarray) -> list[Finding]:
    """Only a large one, and only if `about_beads` has not told of it."""
    if average.bead_error is None or len(trace.rings) != 1 or about_beads(trace):
        return []
    # The spread stands in for the size of a mean that may be near zero by cancellation.
    cancels = (values.min(axis=(0, 1)) < 0) & (values.max(axis=(0, 1)) > 0)
    size = np.maximum(abs(average.mean), cancels * values.std(axis=(0, 1)))
    error, ring = abs(np.asarray(average.bead_error)), trace.rings[0]
    share = np.max(error / np.where(error > 2 * np.asarray(average.mcse), size, np.inf))
    if not share > _LARGEST_BEAD_ERROR:
        return []
    enough = beads_for(ring, share / AIMED_ERROR)
    text = (
        f"The ring {ring.name!r} has too few beads for {average.name!r}: n_beads="
        f"{ring.springs.n_beads} puts it off by about {share:.0%}, which the error bar does not "
        f"include. Use n_beads={enough} or more, or extrapolate_beads."
    )
    return [Finding(text)]


def about_heating(trace: Trace) -> list[Finding]:
    """A bounded force cannot blow up, so there too long a step only heats the ring."""
    stats = trace.stats
    if not {"metropolis", "energy_error", "n_steps"} <= set(stats) or stats["metropolis"].any():
        return []
    gain = np.max(
        stats["energy_error"].values.sum(axis=(0, 1)) / stats["n_steps"].values.sum(axis=(0, 1))
    )
    if not gain > _MOST_HEATING:
        return []
    text = (
        f"The step_size is too long: each step heats the ring by {gain:.1f} kT, so its averages "
        "are wrong. Use a smaller step_size, or PMMLangevin()."
    )
    return [Finding(text)]


def about_calculators(trace: Trace) -> list[Finding]:
    findings = [
        Finding(
            f"The forces and the energy of the calculator for {name!r} disagree, so virial "
            'energies, pressures and bead errors are wrong. Mend it, or use estimator="primitive".'
        )
        for name in trace.noted_rings(_names.FORCES_DISAGREE)
    ]
    if (share := _failed_share(trace)) > _MOST_FAILURES:
        text = (
            f"A calculation failed to converge in {share:.0%} of the draws. Those moves were "
            "rejected, which cuts off part of the distribution. Give the calculator more "
            "iterations, smearing or damping."
        )
        findings.append(Finding(text))
    return findings


def about_exchange(trace: Trace) -> list[Finding]:
    if "exchange_rate" in trace.stats:
        return []
    return [
        Finding(
            f"The particles of {ring.name!r} are identical, and this sampler exchanges them ever "
            "more rarely as n_beads grows, which R-hat may not show. Use PMMLangevin()."
        )
        for ring in trace.rings
        if ring.path.parity and ring.springs.n_beads > _FEW_BEADS
    ]


def _failed_share(trace: Trace) -> float:
    if _names.FAILURES not in trace.stats:
        return 0.0
    counts = trace.stats[_names.FAILURES].values
    return float(np.mean(counts.reshape(*counts.shape[:2], -1).any(axis=-1)))


def about_sampler(trace: Trace) -> list[Finding]:
    findings, stats = [], trace.stats
    if "metropolis" in stats and not stats["metropolis"].values.all():
        text = (
            "The dynamics is unadjusted, so it has a time-step bias that the error bar does not "
            "include. Repeat with half the step_size, or use PMMLangevin()."
        )
        findings.append(Finding(text))
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        text = (
            f"{count} draws had a divergent trajectory, which was rejected. That is harmless at a "
            "hard wall, or where the weight changes sign. Otherwise raise target_accept."
        )
        findings.append(Finding(text, serious=count > 0.05 * stats["diverging"].size))
    if 0 < (share := _failed_share(trace)) <= _MOST_FAILURES:
        text = f"A calculation failed to converge in {share:.2%} of the draws, and was rejected."
        findings.append(Finding(text, serious=False))
    if trace.posterior.sizes["chain"] == 1:
        text = "One chain cannot show a well that it missed. Set chains to 2 or more."
        findings.append(Finding(text, serious=False))
    return findings
