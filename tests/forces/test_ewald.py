"""Ewald sums, against known constants, the textbook sum and finite differences."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.special import erfc

import pimc_sampler as pimc
from pimc_sampler.graphs.bead_functions import NUMPY_MODE
from tests.support import assert_matches, average, evaluator, finite_difference, sample

ROCK_SALT = 1.7475646
CAESIUM_CHLORIDE = 1.7626748
TRICLINIC = np.array([[5.0, 0.3, -0.4], [1.1, 4.6, 0.2], [-0.9, 1.3, 5.5]])


def energy_and_slope(potential, x):
    value = potential(bead := pt.tensor(shape=x.shape))
    return pytensor.function([bead], [value, pt.grad(value, bead)], mode=NUMPY_MODE)(x)


def textbook(x, cell, charges, molecules):
    """With a Gaussian screen, to 1e-10."""
    volume = abs(np.linalg.det(cell))
    inverse = np.linalg.inv(cell)
    rate = 5 / np.cbrt(volume)
    products = np.outer(charges, charges)
    gaps = x[:, None] - x
    gaps -= np.rint(gaps @ inverse) @ cell
    images = np.array(list(itertools.product(range(-2, 3), repeat=3))) @ cell
    distances = np.linalg.norm(gaps[:, :, None] + images, axis=-1)
    distances[distances == 0] = np.inf
    total = np.sum(products[..., None] * erfc(rate * distances) / distances) / 2
    total -= np.sum(products * np.equal.outer(molecules, molecules) / distances[..., 62]) / 2
    orders = np.array([x for x in itertools.product(range(-10, 11), repeat=3) if any(x)])
    squares = np.sum((waves := 2 * np.pi * orders @ inverse.T) ** 2, axis=1)
    factors = abs(np.exp(1j * waves @ x.T) @ charges) ** 2
    total += 2 * np.pi / volume * np.sum(factors * np.exp(-squares / 4 / rate**2) / squares)
    background = np.pi * charges.sum() ** 2 / (2 * volume * rate**2)
    return total - rate / np.sqrt(np.pi) * charges @ charges - background


def rock_salt(side):
    sites = np.indices((side,) * 3).reshape(3, -1).T
    return 1.0 * sites, (-1.0) ** sites.sum(axis=1), side, ROCK_SALT


@pytest.mark.parametrize(
    "sites, charges, box, constant",
    [
        rock_salt(2),
        rock_salt(10),
        (np.eye(2, 3), [1, -1], [[1, 1, 0], [1, 0, 1], [0, 1, 1]], ROCK_SALT),
        (np.eye(2, 3), [1, -1], [[1, 1, 0], [3, 2, 1], [0, 1, 1]], ROCK_SALT),
        (np.outer([0, 1], np.ones(3)) / 3**0.5, [1, -1], 2 / 3**0.5, CAESIUM_CHLORIDE),
    ],
    ids=["cubic", "1000 ions", "primitive", "skewed", "CsCl"],
)
def test_madelung_constants(sites, charges, box, constant):
    sites = np.array([[0.0, 0, 0], [1, 0, 0]]) if np.ndim(box) else sites
    energy, slope = energy_and_slope(pimc.ewald(charges, box=box, units=None), sites)
    assert -2 * energy / len(sites) == pytest.approx(constant, rel=1e-6)
    assert abs(slope).max() < 1e-6


def test_coulombs_constant():
    sites, charges, box, _ = rock_salt(2)
    for units, constant in (("atomic", 1), ("ase", 14.399645), ("openmm", 138.935458)):
        energy, _ = energy_and_slope(pimc.ewald(charges, box=box, units=units), sites)
        assert energy == pytest.approx(-4 * ROCK_SALT * constant, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_textbook_sum_with_molecules_and_a_net_charge(seed):
    rng = np.random.default_rng(seed)
    count = (1, 5, 9, 30)[seed]
    cell = TRICLINIC * rng.uniform(0.8, 1.3, (3, 1))
    x = rng.uniform(-2, 2, (count, 3)) @ cell
    charges = rng.normal(size=count)
    molecules = rng.choice(list("abcdefg"), count)
    with pytest.raises(ValueError, match="net charge.*background=True"):
        pimc.ewald(charges, box=cell, units=None)
    potential = pimc.ewald(charges, box=cell, units=None, molecules=molecules, background=True)
    energy, slope = energy_and_slope(potential, x)
    assert energy == pytest.approx(textbook(x, cell, charges, molecules), abs=1e-6 * count)
    way = 1e-5 * rng.normal(size=x.shape)
    ahead, behind = (textbook(x + k * way, cell, charges, molecules) for k in (1, -1))
    assert np.sum(slope * way) == pytest.approx((ahead - behind) / 2, abs=1e-10 * count)


def test_a_site_may_lie_on_another_of_its_molecule():
    dipoles = pimc.ewald([1, -1, 1, -1], box=4.0, units=None, molecules=[0, 0, 1, 1])
    energy, slope = energy_and_slope(dipoles, np.repeat(np.eye(2, 3), 2, axis=0))
    assert abs(energy) < 1e-6 and np.isfinite(slope).all()


def ions(x):
    """Soft ions, one of whose charges sits between two atoms."""
    sites = pt.concatenate([x[:3], [0.7 * x[3] + 0.3 * x[2]]])
    coulomb = pimc.ewald([1, -1, 1, -1], box=TRICLINIC, units=None, molecules=[0, 1, 2, 2])
    cores = pimc.pair_potential(
        lambda r: (2 - r) ** 4 / r**6, box=TRICLINIC, cutoff=2.0, molecules=[0, 1, 2, 2]
    )
    return coulomb(sites) + cores(x) + pt.sum((x[3] - x[2] - 0.3) ** 2)


START = np.array([[0, 0, 0], [1.5, 0.2, 0], [0.3, 1.6, 0.4], [0.5, 1.9, 0.9]])


@pytest.mark.long
@pytest.mark.parametrize("action, n_beads", [("trotter", 5), ("suzuki_chin", 2)])
def test_higher_derivatives_and_the_stress_are_finite_differences(action, n_beads):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            ions,
            beta=0.5,
            n_beads=n_beads,
            bead_shape=(4, 3),
            initval=START,
            action=action,
            pressure=0.1,
            barostat="flexible",
        )
        pimc.TotalEnergy("E", q)
        slopes = pt.grad(model["q_potential_action"], model.free_RVs)
    value = evaluator(model, ["q_potential_action", "E", "E_heat_terms"])
    rng = np.random.default_rng(0)
    point = [
        START + 0.05 * rng.normal(size=(n_beads, 4, 3)),
        np.array(4.9),
        rng.normal(size=5) / 20,
    ]
    for k, slope in enumerate(evaluator(model, slopes)(*point)):
        expected = finite_difference(
            lambda x, k=k: value(*point[:k], x, *point[k + 1 :])[0], point[k], 1e-5
        )
        np.testing.assert_allclose(slope, expected, rtol=1e-5, atol=1e-6)
    if action == "trotter":  # C's last term is 3n/2 less the virial's slope as the ring cools
        centroid = point[0].mean(axis=0)
        action_at = []
        for s in (1 - 1e-3, 1, 1 + 1e-3):
            action_at.append(-s * value(centroid + s**0.5 * (point[0] - centroid), *point[1:])[0])
        curvature = np.diff(action_at, 2)[0] / 1e-6
        assert value(*point)[2][2] == pytest.approx(6 - curvature, rel=1e-5)


def test_bad_input():
    for charges, options, message in (
        ([[1, -1]], {}, "charges="),
        ([1, np.nan], {}, "charges="),
        ([1, -1], {"units": "SI"}, "units='SI'"),
        ([1, -1], {"box": [1, 1]}, "box="),
        ([1, -1], {"box": np.ones((3, 3))}, "no cell"),
        ([1, -1], {"molecules": [0]}, "1 labels for 2 charges"),
    ):
        with pytest.raises(ValueError, match=message):
            pimc.ewald(charges, **{"box": 3.0, "units": None} | options)
    settings = {"beta": 1.0, "n_beads": 2}
    pair = pimc.ewald([1, -1], box=3.0, units="atomic")
    with pm.Model():
        with pytest.raises(TypeError, match="2 charges"):
            pimc.RingPolymer("q", pair, bead_shape=(3, 3), **settings)
        with pytest.raises(ValueError, match="ewald has units='atomic'"):
            pimc.RingPolymer("q", pair, bead_shape=(2, 3), units="ase", mass=1.0, **settings)


@pytest.mark.exhaustive
@pytest.mark.long
def test_ions_at_constant_pressure():
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            ions,
            beta=1.0,
            n_beads=4,
            mass=5.0,
            bead_shape=(4, 3),
            initval=START,
            pressure=0.02,
        )
        pimc.Pressure("P", q)
        pimc.KineticEnergy("K", q)
        pimc.KineticEnergy("primitive", q, estimator="primitive")
    idata = sample(model, chains=2, draws=3000)
    assert_matches(idata, "P", 0.02, precision=0.1)
    virial, primitive = (average(idata, name) for name in ("K", "primitive"))
    assert abs(virial.mean - primitive.mean) < 4 * np.hypot(virial.mcse, primitive.mcse) < 0.5
