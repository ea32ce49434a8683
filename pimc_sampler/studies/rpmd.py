"""A ring that moves by Newton's laws."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.thin_features import smoothness_of
from pimc_sampler.numerics.lanczos import largest_curvature
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import Closed, Economised
from pimc_sampler.sampler import schemes
from pimc_sampler.sampler.chain import Chain, Probe, Target
from pimc_sampler.sampler.state import Draws, DrawSettings
from pimc_sampler.springs import Springs
from pimc_sampler.thresholds import LARGEST_STEPS

# Each internal mode's friction over its frequency. TRPMD's is that of Rossi, Ceriotti and
# Manolopoulos (J. Chem. Phys. 140, 234116).
DAMPING = {"rpmd": 0.0, "trpmd": 1.0}
_LANCZOS_STEPS = 8
# In thermal wavelengths.
_NUDGE = 0.01


def require_dynamics(name: str, ring: Ring) -> None:
    path = ring.path
    reasons = {
        "a pressure, and a cell that moves has no real dynamics": ring.pressure is not None,
        "several levels, and RPMD has no hops between them": ring.action.n_levels > 0,
        "identical particles, whose exchange is no motion in time": path.parity != 0,
        "the Suzuki-Chin action, whose forces are not Newton's": type(ring.action) is not Trotter,
        "economised springs, which are fitted to averages alone": isinstance(path, Economised),
        "paths that wind around its period, unless it is given winding=False": path.winds,
        "walls or a Matsubara path, which RPMD does not know": type(path) is not Closed,
    }
    for reason, holds in reasons.items():
        if holds:
            raise ValueError(f"q={name!r} has {reason}. Give a plain ring at constant volume.")


def require_no_jump(trace: Trace, name: str) -> None:
    """Raise if a scan has found a jump, which trajectories would pass as if it were not there."""
    if (scan := smoothness_of(trace, name)) and scan.steps > LARGEST_STEPS:
        raise ValueError(
            f"The potential of {name!r} has a jump, or a step too thin to follow. Its forces do "
            "not show that, so trajectories would pass through it. Round it off, over a tenth of "
            "the thermal spread or more."
        )


def newtonian(springs: Springs, target: Target, method: str) -> Chain:
    """Make a chain that follows Newton's laws, with velocities of thermal variance 1."""
    # Cayley's form of the free ring is stable at any step (Korol et al., JCP 151, 124103).
    scheme = schemes.normal_mode(springs, 0.0, cayley=True)
    friction = DAMPING[method] * np.sqrt(springs.eigenvalues)
    return Chain(springs, replace(scheme, friction=friction), target)


def travel(ring: Chain, plan: DrawSettings, count: int, at_once: float = np.inf) -> Iterator[Draws]:
    """Move the ring on through `count` stops, and hand them over a few at a time."""
    while count:
        draws = ring.draws(plan, int(min(count, ring.draws_at_once, at_once)))
        ring.n_gradients += int(draws.log["gradients"].sum())
        count -= len(draws.log)
        yield draws


def highest_frequency(probe: Probe, beads: np.ndarray, shifts: np.ndarray) -> float:
    """Find the highest frequency at these `beads`, starting from random `shifts`."""
    # With a row of them for each bead, it is that of any bead. With one, it is the centroid's.
    springs = probe.springs
    root = np.sqrt(springs.mass.ravel())
    here = _forces_at(probe, beads)

    def hessian_times(axis: np.ndarray) -> np.ndarray:
        rows = axis.reshape(shifts.shape)
        size = _NUDGE * springs.hbar * math.sqrt(springs.beta) / np.linalg.norm(rows, axis=1).max()
        there = _forces_at(probe, beads + (size * rows / root).reshape(-1, *springs.bead_shape))
        change = np.nan_to_num(here - there).reshape(-1, *shifts.shape).mean(axis=0)
        return np.ravel(change / root / size)

    return math.sqrt(largest_curvature(hessian_times, shifts.ravel(), _LANCZOS_STEPS))


def _forces_at(probe: Probe, beads: np.ndarray) -> np.ndarray:
    probe.logp_at(beads)
    on_beads = probe.density.results[: beads.size].reshape(len(beads), -1)
    return on_beads / probe.springs.beta_n
