"""Walls and jumps that are written into a potential, which its slope does not show."""

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import ThermalAverage, standard_error
from pimc_sampler.analysis.findings import Finding
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.dynamics.warmup import has_many_atoms

# A jump that carries this share of the classical kinetic energy spoils the ring's order in N.
_LARGE_SHARE = 0.01
_PRIMITIVE = 'Use estimator="primitive", or for a hard wall bounds=.'


def about_jumps(trace: Trace) -> list[Finding]:
    return [
        Finding(
            f"The potential of {ring.name!r} has a wall or a jump. Its error then falls only "
            "slowly with n_beads, and neither the check on beads nor extrapolate_beads allows for "
            "that. Give a hard wall as bounds=, and round off a jump."
        )
        for ring in trace.rings
        if ring.springs.n_beads > 1 and _is_large(ring, _missed(trace, ring))
    ]


def about_virial(trace: Trace, name: str, average: ThermalAverage) -> list[Finding]:
    """`average` is that of the estimator `name`, or the heat capacity from it."""
    may_jump = trace.constant(name + _names.MAY_BE_DISCONTINUOUS)
    for ring in trace.rings if may_jump is not None else []:
        if ring.springs.n_beads == 1:
            continue
        missed, beta = _missed(trace, ring), ring.springs.beta
        if has_many_atoms(ring.springs):  # a cutoff adds noise, and next to nothing else
            matters = _is_large(ring, missed)
        elif missed is None:
            matters = bool(may_jump)
        else:
            unit = beta if average.name == name else 1.0
            matters = abs(missed[0]) + 2 * missed[1] > unit * np.linalg.norm(average.mcse)
        if matters:
            size = f" {missed[0] / beta:.2g} ± {missed[1] / beta:.1g} of" if missed else ""
            text = (
                f"{average.name!r} may be wrong: the potential of {ring.name!r} "
                f"{'has' if missed else 'may have'} a wall or a jump, where the virial estimator "
                f"misses{size or ' part of'} the kinetic energy. {_PRIMITIVE}"
            )
            return [Finding(text)]
    return []


def _is_large(ring: RingRecord, missed: tuple[float, float] | None) -> bool:
    if missed is None:
        return False
    return abs(missed[0]) - 3 * missed[1] > _LARGE_SHARE * ring.springs.mass.size / 2


def _missed(trace: Trace, ring: RingRecord) -> tuple[float, float] | None:
    """What the virial misses, in kT, and its error. None if that was not measured."""
    if (key := ring.name + _names.MISSED_VIRIAL) not in trace.stats:
        return None
    values = trace.stats[key].values.astype(np.float64)
    samples = values[np.isfinite(values)]
    if len(samples) < 8:
        return None
    return float(samples.mean()), float(standard_error(samples[None]))
