"""Bosons and fermions."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import constants

import pimc_sampler as pimc
from pimc_sampler.methods.exchange.kernels import in_cycles, permutation_sum
from tests.runs.harness import CALL, assert_same_draws
from tests.support import (
    NEGATIVE,
    UNADJUSTED,
    assert_matches,
    assert_within,
    complaints,
    expecting,
    finite_difference,
    sample,
)


@pytest.mark.parametrize("parity", [1.0, -1.0])
@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_the_recursion_is_the_sum_over_permutations(count, parity):
    """They agree once both are summed over the particles' numbers, which mean nothing."""
    links = np.random.default_rng(count).uniform(0, 3, (count, count))

    def weight(links):
        log_bosons, sign = permutation_sum(np.ascontiguousarray(links), np.array([parity]))[0]
        return np.exp(log_bosons) * sign

    orders = [list(order) for order in itertools.permutations(range(count))]
    explicit = sum(
        parity ** (np.linalg.det(np.eye(count)[order]) < 0)
        * np.exp(-links[range(count), order].sum())
        for order in orders
    )
    assert sum(weight(links[order][:, order]) for order in orders) == pytest.approx(explicit)
    totals, shares = permutation_sum(links, np.array([parity]))
    np.testing.assert_allclose(
        -np.exp(totals[0]) * shares, finite_difference(weight, links), atol=1e-9
    )


def test_cycles_are_ordered_as_the_recursion_weights_them():
    successors = np.array([2, 1, 3, 0])
    orders = [tuple(in_cycles(successors, np.array(x))) for x in itertools.permutations(range(4))]
    assert orders.count((1, 0, 2, 3)) == 6 and orders.count((0, 2, 3, 1)) == 2


def ideal_energy(beta, n_beads, frequency, parity):
    """Of three particles in a trap, from the rings of one, two and three of them."""

    def log_z(beta):
        angle = 2 * n_beads * np.arcsinh(beta * frequency / (2 * n_beads))
        one, two, three = (2 * np.sinh(np.arange(1, 4) * angle / 2)) ** -3.0
        return np.log(one**3 + 3 * parity * one * two + 2 * three)

    low, middle, high = (log_z(beta * x) for x in (0.999, 1, 1.001))
    return (low - high) / (0.002 * beta), (low - 2 * middle + high) / 1e-6


@pytest.mark.parametrize(
    ("statistics", "kelvin", "n_beads", "exact"),
    [
        pytest.param("bose", 17.4, 32, 0.00058010, marks=pytest.mark.long),
        pytest.param(
            "bose", 23.22, 12, 0.00069071, marks=[pytest.mark.long, pytest.mark.exhaustive]
        ),
        pytest.param("fermi", 30.0, 12, 0.00105206, marks=pytest.mark.long),
    ],
)
@expecting(NEGATIVE)
def test_three_particles_in_a_trap(statistics, kelvin, n_beads, exact, tmp_path):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: 1.21647924e-8 * pt.sum(x**2) / 2,
            temperature=kelvin,
            units="atomic",
            mass=1.0,
            n_beads=n_beads,
            bead_shape=(3, 3),
            statistics=statistics,
        )
        pimc.TotalEnergy("E", q)
        pimc.PotentialEnergy("V", q)
        pimc.KineticEnergy("K", q, estimator="primitive")
    step = pimc.PMMLangevin(model=model)
    idata = sample(model, step, draws=3000)
    assert_matches(idata, "E", exact, precision=0.02)
    assert_matches(idata, "V", exact / 2, precision=0.02)
    assert_matches(idata, "K", exact / 2)
    beta = constants.value("Hartree energy") / (constants.k * kelvin)
    energy, heat = ideal_energy(
        beta, n_beads, 1.21647924e-8**0.5, 1 if statistics == "bose" else -1
    )
    assert energy == pytest.approx(exact, rel=1e-4)
    assert_within(pimc.heat_capacity(idata), heat, precision=0.15)
    if statistics == "fermi":
        sign = idata.posterior["q_sign"].values
        assert abs(sign.mean() - 0.42956) < 4 * sign.std() / np.sqrt(sign.size / 3)
    else:
        assert not complaints(idata, "E")
    pimc.run(step, draws=20, checkpoint=tmp_path, **CALL)
    resumed = pimc.run(step, draws=40, checkpoint=tmp_path, **CALL | {"cores": 2})
    assert_same_draws(resumed, pimc.run(step, draws=40, **CALL))


def pair(x):
    return pt.sum(x**2) / 2 + 1.5 * pt.exp(-((x[0] - x[1]) ** 2))


def diagonalised(parity, beta=1.0, n_beads=16):
    """The energy and ⟨|x₁ - x₂|²⟩. The centre of mass is a plain oscillator."""

    def log_z(beta, push=0.0):
        r = np.linspace(-9, 9, 301)
        step = beta / n_beads
        half = np.exp(-step / 2 * (r**2 * (0.25 + push) + 1.5 * np.exp(-(r**2))))
        kernel = (
            np.exp(-(np.subtract.outer(r, r) ** 2) / (4 * step)) * 0.06 / np.sqrt(4 * np.pi * step)
        )
        density = np.linalg.matrix_power(half[:, None] * kernel * half, n_beads)
        centre = 2 * np.sinh(n_beads * np.arcsinh(step / 2))
        return np.log((np.trace(density) + parity * np.trace(density[::-1])) / centre)

    return (log_z(beta - 1e-4) - log_z(beta + 1e-4)) / 2e-4, (
        log_z(beta, -1e-5) - log_z(beta, 1e-5)
    ) / 2e-5 / beta


@pytest.mark.exhaustive
@pytest.mark.parametrize("statistics", ["bose", "fermi"])
@pytest.mark.long
@expecting(NEGATIVE, UNADJUSTED, "The particles of .* are identical")
def test_two_interacting_particles_on_a_line(statistics):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", pair, beta=1.0, n_beads=16, bead_shape=(2,), statistics=statistics
        )
        pimc.KineticEnergy("K", q)
        pimc.Observable("V", q, pair)
        pm.Deterministic("E", model["K"] + model["V"])
        pimc.Observable("gap", q, lambda x: (x[0] - x[1]) ** 2)
    idata = sample(model, draws=4000)
    for name, exact in zip(
        ("E", "gap"), diagonalised(1 if statistics == "bose" else -1), strict=True
    ):
        assert_matches(idata, name, exact, precision=0.015)
    if statistics == "bose":  # the summed density, which other samplers follow
        other = sample(
            model, pimc.NormalModeLangevin(step_size=0.02, n_steps=50, model=model), draws=4000
        )
        assert_matches(other, "gap", diagonalised(1)[1])
        assert any("identical" in text for text in complaints(other, "gap"))


def test_refusals():
    settings = {"beta": 1.0, "n_beads": 4, "bead_shape": (3, 3), "statistics": "bose"}
    boxed = pimc.pair_potential(pt.cos, box=4.0, cutoff=1.0)
    with pm.Model():
        for message, potential, options in (
            ("mass=.*differs", pt.sum, {"mass": [1, 1, 2]}),
            ("potential changes", lambda x: pt.sum(x[:2] ** 2), {}),
            ("periodic box", boxed, {}),
            ("period=", pt.sum, {"period": 3.0}),
            ("bounds=", pt.sum, {"bounds": (-1, 1)}),
            ("statistics='bosons'", pt.sum, {"statistics": "bosons"}),
        ):
            with pytest.raises(ValueError, match=message):
                pimc.RingPolymer("q", potential, **settings | options)
        q = pimc.RingPolymer("q", lambda x: pt.sum(x**2), **settings)
        for make in (
            lambda: pimc.Observable("x", q, lambda x: x[0, 0]),
            lambda: pimc.KineticEnergy("K", q, per_atom=True),
            lambda: pimc.RadiusOfGyration("Rg", q),
            lambda: pimc.MomentumDistribution("n", q, atom=0),
            lambda: pimc.isotope_effect(q, [1, 1, 2]),
        ):
            with pytest.raises(ValueError, match="identical"):
                make()
