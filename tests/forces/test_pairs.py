"""The pair kernel, beside a sum over all pairs and images."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import neon
from pimc_sampler.forces.pairs.neighbours import neighbours
from pimc_sampler.forces.pairs.sums import dots
from tests.support import average, evaluator, finite_difference, sample

TRICLINIC = np.array([[6.0, 0, 0], [2.5, 7, 0], [-2, 3, 8]])
IMAGES = np.array(list(itertools.product(range(-2, 3), repeat=3)))


def all_distances(bead, cell):
    """With a row for each pair, and a column for each image."""
    first, second = np.triu_indices(len(bead), 1)
    gaps = bead[first] - bead[second]
    if cell is None:
        return np.linalg.norm(gaps, axis=1)[:, None]
    gaps -= np.round(gaps @ np.linalg.inv(cell)) @ cell
    return np.linalg.norm(gaps[:, None] + IMAGES @ cell, axis=2)


@pytest.mark.parametrize("seed", range(24))
def test_the_list_holds_each_close_pair_once(seed):
    rng = np.random.default_rng(seed)
    cell = [None, TRICLINIC * rng.uniform(0.4, 2), np.diag([5.0, 20, 5])][seed % 3]
    centres = rng.uniform(-1, 1, (rng.integers(2, 90), 3)) * (6 if cell is None else 300)
    points = centres + rng.choice([0.0, 0.2, 3.0]) * rng.normal(size=(3, *centres.shape))
    pairs = neighbours(points, np.zeros((3, 3)) if cell is None else cell, np.array([2.5]))
    for bead, squares in zip(points, dots(points, points, pairs, np.ones(2)), strict=True):
        exact = all_distances(bead, cell)
        np.testing.assert_allclose(
            np.sort(squares[squares < 6.25]), np.sort(exact[exact < 2.5]) ** 2
        )


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e300])
def test_wild_positions_give_no_number(wild):
    points = np.zeros((2, 4, 3))
    points[0, 0, 0] = wild
    assert np.isnan(neighbours(points, TRICLINIC, np.array([2.5]))[0, 2])


def test_species_in_a_triclinic_box_with_data_and_another_term():
    rng = np.random.default_rng(0)
    species = list("AABABBABAC")
    rings = rng.uniform(-9, 9, (10, 3)) + 0.1 * rng.normal(size=(2, 10, 3))
    with pm.Model() as model:
        strength = pm.Data("strength", 1.0)
        curves = {
            ("A", "A"): lambda r: strength / r,
            ("B", "A"): pt.cos,
            ("B", "B"): None,
            ("A", "C"): pt.sin,
            ("B", "C"): pt.sin,
        }
        pairs = pimc.pair_potential(curves, box=TRICLINIC, cutoff=2.6, species=species)
        q = pimc.RingPolymer(
            "q", lambda x: pairs(x) + x[0, 0] ** 2, beta=1.0, n_beads=2, bead_shape=(10, 3)
        )
        pimc.PotentialEnergy("V", q)
        pm.set_data({"strength": 3.0})
    by_kind = {"AA": lambda r: 3 / r, "AB": np.cos, "BB": np.zeros_like, "AC": np.sin, "BC": np.sin}
    kinds = ["".join(sorted(pair)) for pair in itertools.combinations(species, 2)]
    total = np.sum(rings[:, 0, 0] ** 2) + sum(
        by_kind[kind](row[row < 2.6]).sum()
        for bead in rings
        for kind, row in zip(kinds, all_distances(bead, TRICLINIC), strict=True)
    )
    function = evaluator(model, ["V", model.logp(), model.dlogp()])
    assert function(rings)[0] == pytest.approx(total / 2)
    slope = finite_difference(lambda x: function(x)[1], rings, 1e-5)
    np.testing.assert_allclose(function(rings)[2], slope.ravel(), rtol=1e-5, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("action", ["trotter", "suzuki_chin"])
@pytest.mark.parametrize("n_axes", [2, 3])
def test_higher_derivatives_are_those_of_the_sum_written_out(action, n_axes):
    def curve(r):
        return pt.exp(-r) * (r - 2) ** 2

    def written_out(x):
        gaps = [x[i] - x[j] for i, j in itertools.combinations(range(3), 2)]
        return sum(curve(pt.sqrt(pt.sum(gap**2))) for gap in gaps)

    rings = np.random.default_rng(0).normal(size=(4, 3, n_axes))
    found = []
    for potential in (pimc.pair_potential(curve, box=50.0, cutoff=20), written_out):
        with pm.Model() as model:
            q = pimc.RingPolymer(
                "q", potential, beta=1.0, n_beads=4, bead_shape=(3, n_axes), action=action
            )
            pimc.TotalEnergy("E", q)
        found.append(np.hstack(evaluator(model, ["E", "E_heat_terms", model.dlogp()])(rings)))
    np.testing.assert_allclose(*found, rtol=1e-9)


@pytest.mark.long
def test_nuts_and_a_variable_in_the_curve():
    """Two atoms on a spring, in a trap: its stiffness k is weighted by (1 + 2k)^(-3/2)."""
    with pm.Model() as model:
        k = pm.Uniform("k", 0, 4)
        bond = pimc.pair_potential(lambda r: k * r**2 / 2, cutoff=50)
        pimc.RingPolymer(
            "q",
            lambda x: bond(x) + pt.sum(x**2) / 2,
            beta=1.0,
            n_beads=1,
            bead_shape=(2, 3),
            initval=np.eye(2, 3),
        )
        result = average(sample(model, pm.NUTS(), chains=2), "k")
    assert abs(result.mean - 1.0) < 4 * result.mcse < 0.2


def test_the_tail_of_lennard_jones():
    x = neon.lattice(3)
    edge = neon.box_edge(108)
    cut, whole = (
        pimc.pair_potential(neon.lennard_jones, box=edge, cutoff=2.5, tail=tail)(x).eval(
            mode="FAST_COMPILE"
        )
        for tail in (False, True)
    )
    exact = 108 * np.pi * neon.DENSITY * (8 / 9 / 2.5**9 - 8 / 3 / 2.5**3)
    assert whole - cut == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"box": TRICLINIC, "cutoff": 3.0}, "cutoff=3.0.*at most 2.6"),
        ({"box": TRICLINIC}, "triclinic.*cutoff"),
        ({"box": np.ones((3, 3)), "cutoff": 0.1}, "no cell"),
        ({"cutoff": 2.0, "tail": True}, "box=None"),
        ({"pair_energy": {("A", "A"): pt.sin}}, "species=None"),
        ({"pair_energy": {("A", "A"): pt.sin}, "species": ["A", "B"]}, r"\('A', 'B'\)"),
        ({"species": ["A"]}, "1 labels for 2 atoms"),
        ({"box": 9.0, "cutoff": 2.0, "tail": True}, "falls at least as"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pimc.pair_potential(**{"pair_energy": pt.reciprocal} | options)(np.eye(2, 3))
