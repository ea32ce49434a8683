import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc
from tests.support import warnings_of

CALL = {"cores": 1, "random_seed": 1, "progressbar": False}


def ring(potential, n_beads=1, **options):
    with pm.Model():
        return pimc.RingPolymer("q", potential, n_beads=n_beads, **{"beta": 1.0} | options)


def itself(x):
    return x


def distance(x):
    return pt.linalg.norm(x[1] - x[0])


def quietly(study, *arguments, **options):
    """Its result, which must have reached its error with no warning but about its few beads."""
    result, texts = warnings_of(study, *arguments, **CALL | options)
    assert all("n_beads" in x for x in texts), texts
    assert result.reached == (not texts) and result.calls_left == 0
    return result


def profile_of(q, f, interval, **options):
    return quietly(pimc.free_energy_profile, q, f, interval=interval, **options)


def assert_near(result, exact, slack=0.0):
    assert np.all(abs(result.mean - exact) <= 4 * result.error + slack), (result, exact)


def assert_profile(profile, exact):
    """`exact` gives βF. Where mean forces have no noise, the spline's own 0.002 kT remains."""
    first, *others = profile.points[::8]
    found = profile.difference(first, others)
    assert_near(found, profile.kT * (exact(np.array(others)) - exact(first)), 2e-3 * profile.kT)
    assert found.error.max() <= 0.1 * profile.kT
