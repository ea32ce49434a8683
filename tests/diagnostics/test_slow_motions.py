"""Systems that move more slowly than an average's own draws show."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.signal import lfilter

import pimc_sampler as pimc
from examples.benchmarks import cold_wells, many_atoms, sweep
from pimc_models import neon
from pimc_sampler.analysis.arviz_compat import from_groups
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.slow_motions.check import motions_of
from tests.support import RELAXING, assert_within, average, complaints, expecting

CALL = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, "keep_beads": False}


def is_relaxing(idata, name):
    return any("still relaxing" in text for text in complaints(idata, name))


def trace_with(structure, values):

    coords = {"chain": range(2), "draw": range(values.shape[1])}
    posterior = xr.Dataset({"A": (("chain", "draw"), values)}, coords)
    stats = xr.Dataset({"q_pimc_structure": (("chain", "draw", "k"), structure[..., None])}, coords)
    return from_groups({"posterior": posterior, "sample_stats": stats})


@expecting(RELAXING)
def test_a_slow_part_beneath_fast_noise_is_in_the_error_bar():
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(60):
        slow = lfilter([np.sqrt(1 - 0.96**2)], [1, -0.96], rng.standard_normal((2, 700)))[:, 200:]
        result = average(trace_with(slow, 0.25 * slow + rng.standard_normal((2, 500))), "A")
        scores.append(result.mean / result.mcse)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(2 * 60) and np.max(np.abs(scores)) < 4


@pytest.mark.long
def test_atoms_that_seldom_hop_are_moved_or_else_named():
    case = many_atoms.Case("hopping atoms", {"barrier": 10.0, "tilt": 0.5})
    assert (exact := many_atoms.exact_averages(case)["V"]) == pytest.approx(21.72, abs=0.01)
    step = many_atoms.step_for(case)
    assert_within(average(pimc.run(step, **CALL), "V"), exact)
    alone = pimc.PMMLangevin(find_wells=False, model=step.description.model)
    assert is_relaxing(pimc.run(alone, **CALL), "V")


@pytest.mark.long
def test_a_settled_liquid_is_not():
    idata = pimc.run(pimc.PMMLangevin(model=neon.build(4, 2)), **CALL)
    assert len(motions_of(Trace(idata))) > 1 and not is_relaxing(idata, "E")


@pytest.mark.long
@pytest.mark.parametrize("held", [[0, 0, 0], [1, 1, 1], [0, 0, 1], [1, 2, 3]])
def test_what_symmetry_lets_drift_is_left_out(held):
    """A heavy dimer, in a trap that is round, flat or neither. Its centre lies far from zero."""
    centre = np.array([30.0, -20.0, 10.0])

    def potential(x):
        bond = pt.sqrt(pt.sum((x[0] - x[1]) ** 2)) + pt.sqrt(pt.sum((x[0] - x[2]) ** 2))
        return 50 * (bond - 2) ** 2 + pt.sum(np.array(held) * (x - centre) ** 2)

    with pm.Model():
        settings = {"bead_shape": (3, 3), "mass": [4.0, 1.0, 1.0], "initval": centre + np.eye(3)}
        q = pimc.RingPolymer("q", potential, beta=1.0, hbar=0.1, n_beads=2, **settings)
        pimc.PotentialEnergy("V", q)
        idata = pimc.run(pimc.PMMLangevin(), draws=100, tune=100, **CALL)
    n_places = sum("position" in motion.what for motion in motions_of(Trace(idata)))
    assert n_places == 2 * {0: 0, 3: 0, 1: 1, 6: 3}[sum(held)]


@pytest.mark.long
@pytest.mark.parametrize(
    "numbers", [[0], pytest.param(range(30), marks=pytest.mark.exhaustive)], ids=["one", "whole"]
)
def test_no_cold_well_slow_system_or_short_run_is_silently_wrong(numbers):
    rows = sweep.slow_sweep(numbers)
    found = sweep.summary(rows)
    assert found["worst"] < 5 and found["beyond 3.5"] <= max(0.01, 1 / found["runs"])
    cold = rows[rows["family"].isin(cold_wells.FAMILIES) & (rows["run"] == "default")]
    assert cold.groupby(["family", "number"])["excused"].any().mean() <= 0.1
