"""Densities, gradients and estimators at fixed configurations."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import conical_intersection, neon, two_level
from tests.support import dense_springs, evaluator, finite_difference, three_levels


@pytest.mark.parametrize("seed", range(12))
def test_density_gradient_and_cyclic_symmetry(seed):
    rng = np.random.default_rng(seed)
    n_beads = [1, 2, 3, 6][seed % 4]
    shape = [(), (3,), (3, 3)][seed % 3]
    beta = 10 ** rng.uniform(-1, 1)
    hbar = rng.uniform(0.5, 2)
    mass = rng.uniform(1, 9, shape[:1])
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: pt.sum(pt.exp(-(x**2))),
            n_beads=n_beads,
            beta=beta,
            hbar=hbar,
            mass=mass,
            bead_shape=shape,
            period=3.0,
            winding=False,
        )
        pimc.Observable("x", q, lambda x: x)
    function = evaluator(model, [model.logp(), model.dlogp(), "x"])
    beads = rng.normal(0, 2, (n_beads, *shape))
    wrapped = (beads + 1.5) % 3 - 1.5
    springs = np.einsum("i...,ij,j...->...", beads, dense_springs(n_beads, beta, hbar), beads)
    action = beta / n_beads * (np.sum(springs.T * mass) / 2 + np.exp(-(wrapped**2)).sum())

    logp, gradient, mean = function(beads)
    assert logp == pytest.approx(-action)
    np.testing.assert_allclose(mean, wrapped.mean(axis=0))
    slope = finite_difference(lambda x: function(x)[0], beads, 1e-5)
    np.testing.assert_allclose(gradient, slope.ravel(), rtol=1e-5, atol=1e-5)
    assert function(np.roll(beads, 1, axis=0))[0] == pytest.approx(logp)


def appendix(beads, operator, beta=4.0):
    """The paper's sum over all level sequences: log weight, and the averaged estimator."""
    n = len(beads)
    beta_n = beta / n
    wells = np.outer(1 - np.cos(beads), [4, 8])
    coupling = np.exp(-(beads**2))

    def link(k, here, ahead):
        spring = (beads[k] - beads[(k + 1) % n]) ** 2 / (2 * beta_n**2)
        if here == ahead:
            return spring + wells[k, here] - np.log(np.cosh(beta_n * coupling[k])) / beta_n
        return spring + wells[k].mean() - np.log(np.sinh(beta_n * coupling[k])) / beta_n

    weights = []
    estimates = []
    for levels in itertools.product((0, 1), repeat=n):
        links = [(k, levels[k], levels[(k + 1) % n]) for k in range(n)]
        weights.append(np.exp(-beta_n * sum(link(*each) for each in links)))
        terms = [
            operator(beads[k])[a, a]
            - np.exp(beta_n * (link(k, a, b) - link(k, 1 - a, b))) * operator(beads[k])[a, 1 - a]
            for k, a, b in links
        ]
        estimates.append(np.mean(terms))
    return np.log(np.sum(weights)), np.average(estimates, weights=weights)


@pytest.mark.parametrize("n_beads", [1, 2, 5])
def test_two_level_marginal_is_the_appendix(n_beads):
    with pm.Model() as model:
        q = pimc.MultiLevelRingPolymer("q", two_level.potential, beta=4.0, n_beads=n_beads)
        pimc.Observable("A", q, lambda x: [[x, x**2], [x**2, 2.0]])
    beads = np.random.default_rng(n_beads).normal(0, 0.6, n_beads)
    logp, gradient, estimate = evaluator(model, [model.logp(), model.dlogp(), "A"])(beads)

    def enumerated(beads):
        return appendix(beads, lambda x: np.array([[x, x**2], [x**2, 2.0]]))

    assert (logp, estimate) == pytest.approx(enumerated(beads))
    np.testing.assert_allclose(gradient, finite_difference(lambda x: enumerated(x)[0], beads), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("n_levels", [2, 3])
def test_explicit_levels_sum_to_the_marginal_with_signs(n_levels):
    rng = np.random.default_rng(n_levels)
    constant, linear, operator = (x + x.T for x in rng.normal(0, 0.5, (3, n_levels, n_levels)))
    functions = []
    for marginalize in (True, False):
        with pm.Model() as model:
            q = pimc.MultiLevelRingPolymer(
                "q", lambda x: constant + linear * x, beta=2.0, n_beads=3, marginalize=marginalize
            )
            pimc.Observable("A", q, lambda x: operator * x)
            energy = pimc.TotalEnergy("E", q)
        heat = model["E_heat_terms"]
        second = heat[0] * heat[1] + heat[2]
        functions.append(evaluator(model, [model.logp(), "q_sign", "A", energy, second]))
    beads = np.array([-1.5, 0.2, 1.7])
    sequences = itertools.product(range(n_levels), repeat=3)
    logps, signs, *estimates = np.array([functions[1](beads, np.array(s)) for s in sequences]).T
    logp, sign, *estimate = functions[0](beads)
    assert (signs < 0).any()
    assert np.sum(signs * np.exp(logps)) == pytest.approx(sign * np.exp(logp))
    assert np.average(estimates, axis=1, weights=signs * np.exp(logps)) == pytest.approx(
        np.array(estimate)
    )


def test_a_ring_around_a_conical_intersection_is_negative_and_the_user_is_told(caplog):
    for potential in (two_level.potential, three_levels):
        with pm.Model():
            pimc.MultiLevelRingPolymer("q", potential, beta=4.0, n_beads=4)
    assert not caplog.text
    sign = evaluator(conical_intersection.build(32), ["q_sign"])
    assert "not thermal averages" in caplog.text
    angles = np.arange(32) * 2 * np.pi / 32
    circle = 3 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert (sign(circle)[0], sign(circle + 5)[0]) == (-1, 1)


@pytest.mark.parametrize("action", ["trotter", "suzuki_chin"])
@pytest.mark.parametrize("n_beads", [2, 6])
def test_energies_under_an_offset_and_a_translation(n_beads, action):
    with pm.Model() as model:
        offset = pm.Data("offset", 0.0)
        centre = pm.Data("centre", 0.0)
        q = pimc.RingPolymer(
            "q", lambda x: (x - centre) ** 4 + offset, beta=2.0, n_beads=n_beads, action=action
        )
        estimators = [
            pimc.TotalEnergy("E", q),
            pimc.PotentialEnergy("V", q),
            pimc.KineticEnergy("K", q),
            pimc.KineticEnergy("primitive", q, estimator="primitive"),
        ]
        function = evaluator(model, estimators)
        beads = np.sin(np.arange(n_beads))
        before = np.array(function(beads))
        pm.set_data({"offset": 3.0, "centre": 7.0})
    assert before[0] == pytest.approx(before[1] + before[2])
    np.testing.assert_allclose(function(beads + 7), before + [3, 3, 0, 0])


def test_pair_potential_uses_the_nearest_image_and_the_cutoff():
    box = np.array([5.0, 6.0, 7.0])
    positions = np.random.default_rng(0).uniform(-9, 9, (2, 7, 3))
    with pm.Model() as model:
        potential = pimc.pair_potential(neon.lennard_jones, box=box, cutoff=2.5)
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=2, bead_shape=(7, 3))
        pimc.PotentialEnergy("V", q)
    total = 0.0
    for bead in positions:
        for a, b in itertools.combinations(bead, 2):
            r = np.linalg.norm((a - b + box / 2) % box - box / 2)
            total += 4 * (r**-12 - r**-6) * (r < 2.5)
    function = evaluator(model, ["V", model.logp(), model.dlogp()])
    assert total != 0
    assert function(positions)[0] == pytest.approx(total / 2)
    slope = finite_difference(lambda x: function(x)[1], positions, 1e-5)
    np.testing.assert_allclose(function(positions)[2], slope.ravel(), rtol=1e-5, atol=1e-5)
