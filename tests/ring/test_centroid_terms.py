"""A term on the centroid leaves the virial, the bead error and contraction on."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.methods.surrogates.model import Kind
from pimc_sampler.ring.centroid import CentroidTerm
from pimc_sampler.ring.registration import add_term
from pimc_sampler.steps import assembly
from tests.multiple_time_steps import systems
from tests.support import (
    FEW_SAMPLES,
    assert_matches,
    average,
    complaints,
    evaluator,
    expecting,
    linear_coupling,
    refusal,
    sample,
)


@dataclass
class Tether(CentroidTerm):
    stiffness: float
    place: object = 0.0

    def energy(self, centroid):
        return self.stiffness * pt.sum((centroid - self.place) ** 2) / 2


@dataclass
class Tilt(CentroidTerm):
    """It is the same as a tilt of the potential, whatever the number of beads."""

    slope: float

    def energy(self, centroid):
        return self.slope * centroid


def oscillator(**options):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", harmonic.potential, beta=5.0, n_beads=16, **options)
    return model, q


def assert_bead_error(idata, name, exact):
    """To the fifth that is claimed for it."""
    assert average(idata, name).bead_error == pytest.approx(exact, rel=0.2), name


def test_its_density_is_in_the_model_and_out_of_the_energies():
    model, q = oscillator()
    with model:
        pimc.TotalEnergy("E", q)
    beads = np.random.default_rng(0).normal(size=16)
    logp, energy = map(float, evaluator(model, [model.logp(), "E"])(beads))
    with model:
        add_term("tether", q, Tether(3.0, 1.0))
        pimc.TotalEnergy("later", q)
    copy = clone_model(model)
    found = evaluator(copy, [copy.logp(), "E", "later"])(beads)
    assert found == pytest.approx([logp - 7.5 * (beads.mean() - 1) ** 2, energy, energy])


@pytest.mark.long
def test_a_stiff_tether_has_exact_averages_and_bead_errors_and_no_false_warning():
    model, q = oscillator()
    with model:
        pimc.KineticEnergy("K", q)
        add_term("tether", q, Tether(99.0, 0.5))
        pimc.PotentialEnergy("V", q)
        pimc.TotalEnergy("E", q)
        pimc.Observable("x2", q, lambda x: x**2)
    idata = sample(clone_model(model), draws=20_000)
    free = harmonic.exact(5.0, 16)
    spread = free - 1 / 5 + 1 / 500 + 0.495**2
    gap = free - harmonic.exact(5.0)
    exact = {"K": free / 2, "V": spread / 2, "E": (free + spread) / 2, "x2": spread}
    for name, share in zip(exact, (0.5, 0.5, 1.0, 1.0), strict=True):
        assert_matches(idata, name, exact[name], precision=0.005)
        assert_bead_error(idata, name, share * gap)
        assert complaints(idata, name) == []
    assert "term on its centroid" in refusal(idata, None, pimc.heat_capacity)


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("has_levels", [False, True])
def test_a_tilt_of_the_centroid_has_the_bead_error_of_a_tilted_potential(has_levels):
    def potential(x, slope=0.0):
        if not has_levels:
            return x**4 / 4 + slope * x
        return pt.stack([pt.stack(row) for row in linear_coupling(x)]) + slope * x * np.eye(2)

    kind = pimc.MultiLevelRingPolymer if has_levels else pimc.RingPolymer
    with pm.Model() as model:
        q = kind("q", potential, beta=4.0, n_beads=16)
        add_term("tilt", q, Tilt(0.8))
        pimc.Observable("x2", q, lambda x: x**2)
        pimc.KineticEnergy("K", q)
    idata = sample(model, draws=50_000)
    options = {"beta": 4.0, "interval": (-10, 8)}
    virial = {} if has_levels else {"K": lambda x: (x**4 + 0.8 * x) / 2}
    for name, observable in ({"x2": lambda x: x**2} | virial).items():
        ring, limit = (
            pimc.exact_average(lambda x: potential(x, 0.8), observable, n_beads=n, **options)
            for n in (16, None)
        )
        assert_matches(idata, name, ring, precision=0.005)
        assert_bead_error(idata, name, ring - limit)


@pytest.mark.long
def test_sums_over_pairs_are_still_contracted():
    model, squares = systems.trapped_atoms()
    with model:
        add_term("tether", model["q"], Tether(200.0))
    idata = sample(model, chains=2, tune=200, draws=1000)
    assert_matches(idata, "K", systems.kinetic_energy(squares, 16, 1.0, 1.0), precision=0.005)
    chosen = systems.chosen(idata)
    assert chosen.source == Kind.OWN_TERMS and chosen.n_contracted == 1


@pytest.mark.exhaustive
@pytest.mark.long
@expecting(FEW_SAMPLES)
def test_a_calculator_is_still_fitted_and_contracted(monkeypatch):
    monkeypatch.setattr(
        assembly, "_surrogates", lambda *_: (None, None)
    )  # cheap runs would take over
    crystal = systems.Crystal()
    with crystal.model() as model:
        add_term("tether", model["q"], Tether(5.0, crystal.atoms.positions + 0.05))
    idata = sample(model, chains=2, tune=100, draws=500)
    assert_matches(idata, "K", systems.kinetic_energy(crystal.squares(), 8), precision=0.012)
    chosen = systems.chosen(idata)
    assert chosen.source == Kind.SPLINES and chosen.n_contracted == 1 and chosen.forces < 4


def test_it_refuses_estimators_that_come_before_it_or_after():
    model, q = oscillator()
    with model:
        pimc.MomentumDistribution("before", q)
        add_term("tether", q, Tether(1.0))
        with pytest.raises(ValueError, match="no estimator for a term on the centroid"):
            pimc.MomentumDistribution("after", q)
    with pytest.raises(ValueError, match="no estimator for a term on the centroid"):
        pimc.PMMLangevin(model=clone_model(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 6.0, "winding": True}, "has no centroid"),
        ({"statistics": "bose", "bead_shape": (2,)}, "are identical"),
    ],
)
def test_it_refuses_and_is_refused_by_other_terms(options, message):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: pt.cos(x).sum(), beta=1.0, n_beads=4, **options)
        with pytest.raises(ValueError, match=message):
            add_term("tether", q, Tether(1.0))
    assert "tether" not in model.named_vars
