import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d, two_level
from tests.support import (
    FEW_BEADS,
    PAPER_1D,
    TWO_LEVEL,
    UNADJUSTED,
    assert_matches,
    average,
    expecting,
    sample,
)

pytestmark = expecting(UNADJUSTED)

PMM = partial(pimc.PMMLangevin, metropolis=False)
# Each with a step that is small for it.
DYNAMICS = {
    "Lang": (pimc.Langevin, 0.02),
    "pLang": (pimc.PLangevin, 0.04),
    "mmLang": (pimc.MMLangevin, 0.04),
    "pmmLang": (PMM, 0.04),
    "overdamped": (partial(pimc.OverdampedLangevin, preconditioned=False), 0.002),
    "preconditioned": (pimc.OverdampedLangevin, 0.004),
    "staging": (pimc.StagingLangevin, 0.005),
    "optimal": (partial(pimc.StagingLangevin, setup="optimal"), 0.04),
    "cayley": (pimc.NormalModeLangevin, 0.02),
    "exact": (partial(pimc.NormalModeLangevin, propagator="exact"), 0.02),
}


def run_for(model, make, step_size, draws=2500, interval=1.0):
    step = make(step_size=step_size, n_steps=round(interval / step_size), model=model)
    return sample(model, step, draws=draws, tune=100, chains=2)


@pytest.mark.parametrize("name", DYNAMICS)
def test_small_steps_give_the_finite_n_value(name):
    idata = run_for(paper_1d.build(32), *DYNAMICS[name])
    assert_matches(idata, "A", PAPER_1D[32])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pimc.thermal_average(idata, "A")
    assert not [warning for warning in caught if "heats" in str(warning.message)]


@pytest.mark.parametrize(
    ("make", "step_size"), [(PMM, 1.0), (pimc.PLangevin, 1.0), (pimc.StagingLangevin, 1 / 16)]
)
@expecting(FEW_BEADS)
@expecting("Paths that wind")
def test_a_step_that_heats_the_ring_without_blowing_up_is_refused(make, step_size):
    idata = run_for(paper_1d.build(32), make, step_size, draws=300)
    with pytest.raises(ValueError, match="step_size is too long"):
        pimc.thermal_average(idata, "A")


@pytest.fixture(scope="module")
def heavy_two_level():
    settings = {"beta": 4.0, "n_beads": 8, "mass": 2.0, "period": 2 * np.pi}
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", two_level.potential, **settings)
        pimc.Observable("A", q, two_level.diagonal)
    return model, pimc.exact_average(two_level.potential, two_level.diagonal, **settings)


@pytest.mark.long
@pytest.mark.parametrize("name", DYNAMICS)
def test_with_levels_and_a_mass(heavy_two_level, name):
    model, exact = heavy_two_level
    assert_matches(run_for(model, *DYNAMICS[name], draws=1000), "A", exact)


@pytest.mark.long
@pytest.mark.parametrize("n_beads", [32, 64, 128])
def test_preconditioning_allows_a_quarter_step_where_lang_fails(n_beads):
    model = paper_1d.build(n_beads)
    plain, modified = (run_for(model, make, 0.25, 20_000, 0.5) for make in (pimc.PLangevin, PMM))
    for idata in (plain, modified):
        assert_matches(idata, "A", PAPER_1D[n_beads], bias=0.03 * PAPER_1D[n_beads])
    assert average(modified, "A").ess > 1.5 * average(plain, "A").ess
    with pytest.raises(pimc.UnstableStepError, match=rf"step_size=0.25.*< {8 / n_beads:.4g}"):
        run_for(model, pimc.Langevin, 0.25)


@pytest.mark.long
def test_pmm_is_at_a_quarter_step():
    idata = run_for(two_level.build(32), PMM, 0.25, draws=10_000)
    for name in ("diagonal", "off_diagonal"):
        result = average(idata, name)
        assert abs(result.mean - TWO_LEVEL[name][32]) + 2 * result.mcse < 1e-2


@pytest.mark.long
@pytest.mark.both_stacks
def test_surface_hopping_is_chosen_beside_a_langevin_step():
    model = two_level.build(32, marginalize=False)
    step = pimc.Langevin(step_size=0.04, n_steps=10, model=model)
    idata = sample(model, [step, pimc.SurfaceHopping(n_sweeps=10, model=model)], draws=5000)
    for name in ("diagonal", "off_diagonal"):
        assert_matches(idata, name, TWO_LEVEL[name][32])
    population = TWO_LEVEL["population"][32]
    assert_matches(idata, "populations", [population, 1 - population])
    assert "hop_rate" in sample(model, step, draws=10, tune=0, chains=1).sample_stats


@pytest.mark.parametrize(
    "make", [partial(PMM, alpha=0.01), pimc.NormalModeLangevin, pimc.StagingLangevin]
)
def test_blow_up_from_the_potential_names_step_size(make):
    with pytest.raises(pimc.UnstableStepError, match="step_size="):
        run_for(harmonic.build(8), make, 1.0 if isinstance(make, partial) else 3.0, interval=3.0)
