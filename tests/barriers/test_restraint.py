import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from tests.barriers.harness import CALL, itself
from tests.support import assert_matches, average, complaints, evaluator, sample


def action(model, beads):
    return -float(evaluator(model, ["window"])(np.array(beads, dtype=float))[0])


def test_it_acts_on_the_centroid_and_follows_its_data():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", harmonic.potential, beta=2.0, n_beads=2)
        pimc.Restraint("window", q, pt.sqr, at=pm.Data("at", 1.0), stiffness=pm.Data("k", 3.0))
        assert action(model, [1, 3]) == pytest.approx(2 * 3 * (4 - 1) ** 2 / 2)
        pm.set_data({"at": 2.0, "k": 5.0})
        assert action(model, [1, 3]) == pytest.approx(2 * 5 * (4 - 2) ** 2 / 2)


@pytest.mark.parametrize("turn", [2 * np.pi, 360.0])
def test_an_angle_goes_the_shorter_way_round_in_any_unit(turn):
    def angle(x):
        return pt.arctan2(x[1], x[0]) * turn / (2 * np.pi)

    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: x @ x, beta=1.0, n_beads=1, bead_shape=(2,))
        pimc.Restraint("window", q, angle, at=3 / 8 * turn, stiffness=2.0)
    assert action(model, [[-1, -1]]) == pytest.approx((turn / 4) ** 2)


@pytest.mark.parametrize(
    "options, message", [({"at": [0, 1]}, "not one finite"), ({"stiffness": -1}, "stiffness=-1")]
)
def test_bad_input(options, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        q = pimc.RingPolymer("q", harmonic.potential, beta=1.0, n_beads=2)
        pimc.Restraint("window", q, itself, **{"at": 0.0, "stiffness": 1.0} | options)
    assert "window" not in model.named_vars


@pytest.mark.long
def test_the_virial_its_bead_error_and_the_check_on_beads_stay_right():
    """The stiffer window is a hundredth as wide as the ring, and must not slow its other modes."""
    with pm.Model() as model:
        q = pimc.RingPolymer("q", harmonic.potential, beta=2.0, n_beads=8)
        pimc.Restraint("window", q, itself, at=3.0, stiffness=pm.Data("stiffness", 1.0))
        pimc.KineticEnergy("K", q)
        step = pimc.PMMLangevin()
    exact = harmonic.exact(2.0, 8) / 2
    gap = exact - harmonic.exact(2.0) / 2
    for stiffness, most_noise in ((10.0, abs(gap) / 4), (3e4, np.inf)):
        pm.set_data({"stiffness": stiffness}, model)
        idata = sample(model, step, draws=5000)
        assert_matches(idata, "K", exact, precision=0.005)
        found = average(idata, "K")
        assert abs(found.bead_error - gap) < 4 * found.bead_mcse + 0.2 * abs(gap)
        assert found.bead_mcse < most_noise
        assert complaints(idata, "K") == []


@pytest.mark.long
@pytest.mark.exhaustive
def test_an_isotope_effect_keeps_the_restraint():
    """The centroid is held where the quartic well is as stiff as an oscillator of ω² = 9."""
    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: x**4 / 1200, beta=2.0, n_beads=16, initval=30.0)
        pimc.Restraint("window", q, itself, at=pm.Data("at", 30.0), stiffness=1e6)
    found = pimc.isotope_effect(q, 2.0, **CALL)
    springs = (16 * np.sin(np.pi * np.arange(1, 16) / 16)) ** 2
    exact = np.sum(np.log((springs + 9) / (springs + 4.5))) / 2 + np.log(2) / 2
    assert abs(found.mean - exact) < 4 * found.error + 1e-3 and found.error < 0.01


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_thin_ledge_is_found_where_only_the_restraint_takes_the_ring():
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", lambda x: x**2 / 2 + pt.tanh((x - 9) / 1e-4), beta=1.0, n_beads=8, initval=9.0
        )
        pimc.Restraint("window", q, itself, at=9.0, stiffness=400.0)
        pimc.KineticEnergy("K", q)
    assert "a wall or a jump" in "".join(complaints(sample(model, chains=2), "K"))


@pytest.mark.long
def test_a_well_that_it_excludes_is_not_missed_and_one_across_it_is_still_found():
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: 20 * pt.sum((x**2 - 1) ** 2) + x[1] / 2,
            beta=1.0,
            n_beads=1,
            bead_shape=(2,),
            initval=[-1.0, -1.0],
        )
        pimc.Restraint("window", q, lambda x: x[0], at=-0.5, stiffness=300.0)
        pimc.Observable("y", q, lambda x: x[1])
    idata = sample(model)
    y = np.linspace(-2, 2, 801)
    assert_matches(
        idata, "y", np.average(y, weights=np.exp(-20 * (y**2 - 1) ** 2 - y / 2)), precision=0.1
    )
    assert complaints(idata, "y") == []
