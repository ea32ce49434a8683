import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, two_level
from tests.support import sample

REFUSED = (ValueError, TypeError)
RING = {"potential": harmonic.potential, "beta": 1.0, "n_beads": 4}
NOT_POSITIVE = [0, -1.0, np.nan, np.inf, "1"]


@pytest.mark.parametrize(
    ("name", "changes"),
    [(name, {name: x}) for name in ("beta", "mass", "period", "hbar") for x in NOT_POSITIVE]
    + [("n_beads", {"n_beads": x}) for x in (0, 2.5, 2**20 + 1, np.nan, True, "8", None)]
    + [
        ("mass", {"mass": [1, 2, 3], "bead_shape": (2, 3)}),
        ("period", {"period": [1, 2]}),
        ("bead_shape", {"bead_shape": (0,)}),
        ("initval", {"initval": [1.0, 2.0]}),
        ("initval", {"initval": np.nan}),
        ("potential", {"bead_shape": (2,)}),
        ("potential", {"potential": math.cos}),
        ("potential", {"potential": lambda x: x if x > 0 else -x}),
        ("potential", {"potential": lambda x: None}),
        ("potential", {"potential": lambda x: 1j * x}),
        ("potential", {"potential": 3.0}),
        ("temperature", {"temperature": 300}),
        ("temperature", {"beta": None}),
        ("temperature", {"beta": None, "temperature": -3}),
        ("units", {"units": "SI"}),
        ("hbar", {"units": "ase", "hbar": 1.0}),
        ("action", {"action": "chin"}),
        ("n_beads", {"action": "suzuki_chin", "n_beads": 7}),
    ],
)
def test_ring(name, changes):
    with pm.Model() as model, pytest.raises(REFUSED, match=name):
        pimc.RingPolymer("q", **RING | changes)
    assert not model.named_vars


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        ("potential.*not square", {"potential": lambda x: [[x, x, x], [x, x, x]]}),
        ("potential.*not square", {}),
        ("potential.*not symmetric", {"potential": lambda x: [[x, x], [2 * x, x]]}),
        ("potential.*complex", {"potential": lambda x: [[x, 1j * x], [-1j * x, x]]}),
        ("action", {"potential": two_level.potential, "action": "suzuki_chin"}),
    ],
)
def test_multi_level_ring(message, changes):
    with pm.Model(), pytest.raises(REFUSED, match=message):
        pimc.MultiLevelRingPolymer("q", **RING | changes)


def test_estimators():
    with pm.Model():
        q = pimc.MultiLevelRingPolymer("q", **RING | {"potential": two_level.potential})
        fourth = pimc.RingPolymer("fourth", **RING, action="suzuki_chin")
        for message, call in {
            r"observable f returns shape \(3, 3\)": lambda: pimc.Observable(
                "A", q, lambda x: np.eye(3)
            ),
            "f is not symmetric": lambda: pimc.Observable("A", q, lambda x: np.tri(2)),
            "q=.*not a ring": lambda: pimc.Observable("A", 2 * q, pt.sin),
            "suzuki_chin": lambda: pimc.RadiusOfGyration("A", fourth),
            "one level": lambda: pimc.Populations("A", fourth),
            "estimator": lambda: pimc.KineticEnergy("A", fourth, estimator="best"),
            "per_atom": lambda: pimc.KineticEnergy("A", fourth, per_atom=True),
            "n_modes": lambda: pimc.MatsubaraPath("p", pt.sin, beta=1, n_modes=4),
            "cutoff": lambda: pimc.pair_potential(pt.sin, box=4.0, cutoff=2.5),
        }.items():
            with pytest.raises(REFUSED, match=message):
                call()


def test_virial_is_refused_beside_terms_that_it_cannot_see():
    with pm.Model():
        q = pimc.RingPolymer("q", **RING)
        pimc.KineticEnergy("early", q)
        pm.Potential("restraint", -pt.sum(q**2))
        with pytest.raises(ValueError, match="'late'.*restraint"):
            pimc.TotalEnergy("late", q)
        with pytest.raises(ValueError, match="'early'.*restraint"):
            pimc.PMMLangevin()


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {name: x}) for name in ("alpha", "step_size", "friction") for x in NOT_POSITIVE]
    + [
        ("n_steps", {"n_steps": 1.5}),
        ("target_accept", {"target_accept": 1.0}),
        ("step_size", {"metropolis": False}),
        ("beta", {"beta": 2.0}),
        ("vars", {"vars": ["q"]}),
    ],
)
def test_step(name, options):
    with harmonic.build(8), pytest.raises(REFUSED, match=name):
        pimc.PMMLangevin(**options)


def test_model_without_a_ring():
    with pm.Model():
        x = pm.Flat("x", shape=4)
        with pytest.raises(ValueError, match="vars=None.*no ring"):
            pimc.PMMLangevin()
        with pytest.raises(ValueError, match="beta=None"):
            pimc.PMMLangevin([x])
        with pytest.raises(ValueError, match="marginalize=False"):
            pimc.SurfaceHopping()


@pytest.mark.parametrize("initval", [None, 0.0])
def test_start_where_the_energy_is_not_finite(initval):
    with pm.Model() as model:
        pimc.RingPolymer("q", **RING | {"potential": lambda x: x**2 + 1 / x**2}, initval=initval)
    with pytest.raises(ValueError, match="initval"):
        sample(model)
