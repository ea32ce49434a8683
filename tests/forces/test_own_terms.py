"""Periodic terms that users write: right if they take the current cell, and refused if not."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from tests.support import evaluator

EDGE = 4.0
ORDERS = np.array([[1.0, 0, 0], [0, 1, 1], [2, -1, 0]])
IMAGES = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))
START = np.random.default_rng(0).uniform(0, EDGE, (6, 3))


def waves(x, cell):
    angles = pt.dot(x, 2 * np.pi * pt.dot(pt.linalg.inv(cell), ORDERS.T))
    return pt.sum(pt.cos(angles).sum(axis=0) ** 2 + pt.sin(angles).sum(axis=0) ** 2) / 10


def waves_on_sites(x, cell):
    return waves(0.7 * x[::2] + 0.3 * x[1::2], cell) + pt.sum((x[::2] - x[1::2]) ** 2)


def nearest_images(x, cell):
    gaps = x[1:] - x[0]
    gaps -= pt.dot(pt.round(pt.dot(gaps, pt.linalg.inv(cell))), cell)
    squares = pt.sum(gaps**2, axis=1)
    return pt.sum(pt.switch(squares < 3.5, (3.5 - squares) ** 2, 0.0)) / 10


def all_images(x, cell):
    gaps = (x[1:] - x[0])[:, None] + (
        pt.dot(IMAGES, cell) if hasattr(cell, "owner") else IMAGES @ cell
    )
    return pt.sum(pt.exp(-pt.sum(gaps**2, axis=-1)))


TERMS = [waves, waves_on_sites, nearest_images, all_images]


def ring(term, cell=pimc.periodic_cell, box=EDGE, **options):
    pairs = pimc.pair_potential(lambda r: (1.9 - r) ** 4, box=box, cutoff=1.9)
    return pimc.RingPolymer(
        "q",
        lambda x: pairs(x) + term(x, cell(box)),
        beta=2.0,
        n_beads=2,
        bead_shape=(6, 3),
        initval=START,
        **options,
    )


@pytest.mark.long
@pytest.mark.parametrize("term", TERMS)
def test_pressure_and_stress_are_finite_differences(term):
    beads = START + 0.1 * np.random.default_rng(1).normal(size=(2, 6, 3))

    def action(strain):
        with pm.Model() as model:
            ring(term, box=EDGE * (np.eye(3) + strain))
        return -evaluator(model, ["q_potential_action"])(beads + beads.mean(axis=0) @ strain)[0]

    with pm.Model() as model:
        q = ring(term)
        outputs = [pimc.Pressure("P", q), pimc.Stress("S", q)]
    pressure, stress = evaluator(model, outputs)(beads)
    strain = 1e-5 * np.array([[1, 0.5, -0.2], [0.5, -0.3, 0.8], [-0.2, 0.8, 2]])
    slope = (action(strain) - action(-strain)) / 2 - 6 * np.trace(strain)
    assert np.sum(stress * strain) * 2.0 * EDGE**3 == pytest.approx(slope, rel=1e-6)
    assert pressure == pytest.approx(-np.trace(stress) / 3)


@pytest.mark.parametrize("term", TERMS)
def test_a_box_that_is_built_in_is_refused(term):
    with pm.Model():
        with pytest.raises(ValueError, match="box built in.*periodic_cell"):
            ring(term, lambda edge: edge * np.eye(3), pressure=1.0)
        q = ring(term, lambda edge: edge * np.eye(3))
        for estimator in (pimc.Pressure, pimc.Stress):
            with pytest.raises(ValueError, match="box built in"):
                estimator("P", q)


def test_a_torsion_is_no_box_and_a_jump_is_refused():
    def torsion(x, cell):
        return pt.cos(3 * pt.sum((x[0] - x[1]) * (x[2] - x[3]))) + pt.sum(pt.sin(x[4] - x[5]))

    def cut_off(x, cell):
        return nearest_images(x, cell) + pt.sum(pt.sum((x[1:] - x[0]) ** 2, axis=1) < 6.0)

    with pm.Model():
        assert ring(torsion, pressure=1.0).name == "q"
    with pm.Model(), pytest.raises(ValueError, match="may jump"):
        ring(cut_off, pressure=1.0)


def test_the_cell_is_followed_wherever_it_was_asked_for():
    outside = pimc.periodic_cell(EDGE)

    def curve(r):
        return 0 * r + pimc.periodic_cell(EDGE)[0, 0]

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: outside[1, 1] + pimc.pair_potential(curve)(x),
            beta=1.0,
            n_beads=2,
            bead_shape=(2, 3),
            initval=START[:2],
            pressure=1.0,
            barostat="anisotropic",
        )
        seen = pimc.Observable("seen", q, lambda x: pimc.periodic_cell(EDGE))
        outputs = [pimc.Cell("cell", q), seen, pimc.PotentialEnergy("V", q)]
        with pytest.raises(TypeError, match="the ring's is"):
            pimc.Observable("other", q, lambda x: pimc.periodic_cell(5.0))
    cell, seen, energy = evaluator(model, outputs)(START[:4].reshape(2, 2, 3), 5.0, [0.1, 0.2])
    assert np.linalg.det(cell) == pytest.approx(np.exp(5.0)) and np.ptp(np.diag(cell)) > 0.1
    np.testing.assert_allclose(seen, cell)
    assert energy == pytest.approx(cell[0, 0] + cell[1, 1])
