import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import neon
from tests.support import assert_matches, complaints, refusal, sample


def morse(r):
    return 0.2 * (1 - np.exp(-1.5 * (r - 2.9))) ** 2 - 0.2


@pytest.fixture(scope="module")
def dimer():
    with pm.Model() as model:
        stiffness = pm.Data("stiffness", 0.0)

        def potential(x):
            r = pt.sqrt(pt.sum((x[0] - x[1]) ** 2))
            return morse(r) + stiffness * pt.maximum(r - 6, 0) ** 2

        q = pimc.RingPolymer(
            "q",
            potential,
            temperature=450,
            units="ase",
            mass=20.18,
            n_beads=4,
            bead_shape=(2, 3),
            initval=[[0, 0, 0], [0, 0, 2.9]],
        )
        pimc.PotentialEnergy("V", q)
        return model, pimc.PMMLangevin()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_dimer_that_comes_apart_is_named_as_the_cause(dimer, seed):
    pm.set_data({"stiffness": 0.0}, model=dimer[0])
    text = refusal(sample(*dimer, chains=2, random_seed=seed), "V")
    assert "came apart" in text and "Confine" in text


@pytest.mark.long
def test_the_remedy_works(dimer):
    pm.set_data({"stiffness": 1.0}, model=dimer[0])
    idata = sample(*dimer, draws=4000)
    exact = pimc.exact_average(
        lambda r: morse(r) + pt.maximum(r - 6, 0) ** 2 - 2 * 450 * 8.617333e-5 * pt.log(r),
        lambda r: morse(r) + pt.maximum(r - 6, 0) ** 2,
        temperature=450,
        units="ase",
        mass=10.09,
        n_beads=1,
        interval=(1.5, 8),
    )
    # That is the classical value, from which neon at 450 K differs by under 1e-4 eV.
    assert_matches(idata, "V", exact, bias=1e-4)
    assert not complaints(idata, "V")


@pytest.mark.long
def test_a_particle_that_escapes_is_named_and_a_free_one_is_not():
    with pm.Model() as model:
        depth = pm.Data("depth", 2.0)
        q = pimc.RingPolymer("q", lambda x: -depth * pt.exp(-(x**2)), beta=1.0, n_beads=4)
        pimc.KineticEnergy("K", q)
        step = pimc.PMMLangevin()
        assert "came apart" in refusal(sample(model, step, chains=2), "K")
        pm.set_data({"depth": 0.0})
        assert not complaints(sample(model, step, chains=2), "K")


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_box_under_too_much_tension_is_named_with_its_pressure():
    idata = sample(neon.build(2, 2, pressure=-5.0), chains=2, draws=200, tune=300)
    text = refusal(idata, "E")
    assert "runs away" in text and "pressure=-5" in text


@pytest.mark.in_numpy
@pytest.mark.filterwarnings("error::scipy.cluster.hierarchy.ClusterWarning")
def test_as_many_atoms_as_axes_are_not_taken_for_a_matrix_of_distances():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: pt.sum(x**2), beta=1.0, n_beads=1, bead_shape=(3, 3))
        pimc.PotentialEnergy("V", q)
    assert_matches(sample(model, draws=200, tune=150), "V", 4.5)
