import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d, paper_2d, two_level
from tests.support import assert_matches, assert_within, complaints, refusal, sample

PER_CM = 4.556335253e-6
METHYL = {"temperature": 4, "units": "atomic", "mass": 1 / (2 * 5.3 * PER_CM), "period": 2 * np.pi}


def methyl(n_beads=64, **options):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", lambda x: 2.5 * PER_CM * (1 - pt.cos(3 * x)), n_beads=n_beads, **METHYL, **options
        )
        pimc.TotalEnergy("E", q)
    return model


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_methyl_rotor():
    idata = sample(methyl(), draws=20_000)
    assert_matches(idata, "E", 1.6716e-5, precision=0.006)
    assert not complaints(idata, "E")


@pytest.mark.long
def test_a_rotor_whose_data_come_to_make_it_wind_is_refused():
    with pm.Model() as model:
        height = pm.Data("height", 20.0)
        q = pimc.RingPolymer(
            "q", lambda x: height * (1 - pt.cos(x)), beta=8.0, n_beads=16, period=2 * np.pi
        )
        pimc.TotalEnergy("E", q)
        pm.set_data({"height": 0.25})
    assert "winding=True" in refusal(sample(model), "E")


@pytest.mark.parametrize("system", [paper_1d, paper_2d, two_level])
@pytest.mark.long
def test_the_papers_examples_are_quiet(system):
    idata = sample(system.build(128), chains=2)
    assert not complaints(idata, "diagonal" if system is two_level else "A")


def rotor(x):
    return 0.4 * pt.cos(x) + 0.5 * pt.sin(2 * x)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("n_beads", "action"),
    [(1, "trotter"), (2, "trotter"), (16, "suzuki_chin")],
)
@pytest.mark.long
def test_every_estimator_with_much_winding(n_beads, action):
    settings = {"n_beads": n_beads, "period": 2 * np.pi, "mass": 0.15, "action": action}
    with pm.Model() as model:
        q = pimc.RingPolymer("q", rotor, beta=2.0, winding=True, **settings)
        pimc.Observable("A", q, pt.cos)
        pimc.TotalEnergy("E", q)
        pimc.TotalEnergy("primitive", q, estimator="primitive")
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
    idata = sample(model, draws=6000)
    energy = lambda beta: pimc.exact_average(rotor, "energy", beta=beta, **settings)  # noqa: E731
    for name in ("E", "primitive"):
        assert_matches(idata, name, energy(2.0), precision=2)
    assert_matches(idata, "A", pimc.exact_average(rotor, pt.cos, beta=2.0, **settings))
    total = idata.posterior["K"] + idata.posterior["V"]
    np.testing.assert_allclose(total, idata.posterior["E"], atol=1e-9)
    heat = 4 * (energy(1.99) - energy(2.01)) / 0.02
    for name in ("E", "primitive"):
        assert_within(pimc.heat_capacity(idata, name), heat, precision=2)


@pytest.mark.long
def test_a_torsion_beside_a_stretch():
    settings = {"beta": 2.0, "n_beads": 16}
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: rotor(x[0]) + (x[1] - 40) ** 2 / 2,
            bead_shape=(2,),
            mass=[0.15, 1],
            period=[2 * np.pi, None],
            winding=True,
            **settings,
        )
        pimc.Observable("A", q, lambda x: [pt.cos(x[0]), (x[1] - 40) ** 2])
    torsion = pimc.exact_average(rotor, pt.cos, mass=0.15, period=2 * np.pi, **settings)
    assert_matches(sample(model, draws=3000), "A", [torsion, harmonic.exact(2.0, 16)])
