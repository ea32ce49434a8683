"""The integrator without statistics, on a force written in NumPy."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from pimc_sampler.graphs.native import PythonFunction
from pimc_sampler.sampler import schemes
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.springs import Springs
from tests.support import dense_springs


class NumpyTarget:
    def __init__(self, springs, potential, slope):
        def gradient_and_logp(q):
            return [-springs.beta_n * slope(q), -springs.beta_n * potential(q).sum()]

        self.function = PythonFunction(gradient_and_logp, springs.shape, [])
        self.addresses = (self.function.address, self.function.address, 0)


def random_chain(seed, describe):
    rng = np.random.default_rng(seed)
    n_beads = int([1, 2, 3, 7, 8, 33, 64, 127][seed % 8])
    mass = np.array(10 ** rng.uniform(0, 1, [(), (2,), (2, 3)][seed % 3]))
    springs = Springs(n_beads, 10 ** rng.uniform(-1, 1), rng.uniform(0.5, 2), mass)
    target = NumpyTarget(springs, lambda q: q**2 / 2 + np.cos(q), lambda q: q - np.sin(q))
    chain = Chain(springs, describe(springs), target)
    chain.seed(rng)
    chain.restore(chain.save() | {"threshold": 0.0})  # so that every trajectory is accepted
    chain.move_to(1 + 0.1 * rng.standard_normal(springs.shape) / np.sqrt(n_beads))
    return chain


FRICTIONLESS = {
    "drifting": lambda springs: schemes.mass_modified(springs, 1.3, 0.0),
    "adjusted": lambda springs: schemes.adjusted(springs, 1.3, 0.0, jitter=0.0, slide=0.0),
    "staging": lambda springs: schemes.staging(springs, 0.0, False),
    "cayley": lambda springs: replace(schemes.normal_mode(springs, 0.0, True), friction=0.0),
}


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("name", FRICTIONLESS)
def test_reversible(name, seed):
    chain = random_chain(seed, FRICTIONLESS[name])
    beads = chain.beads.copy()
    velocity = chain.velocity.copy()
    chain.advance(0.05, 9)
    assert not np.allclose(chain.beads, beads)
    chain.velocity *= -1
    chain.advance(0.05, 9)
    np.testing.assert_allclose(chain.beads, beads, atol=1e-10)
    np.testing.assert_allclose(-chain.velocity, velocity, atol=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_a_kick_applies_the_dense_inverse(seed):
    chain = random_chain(seed, FRICTIONLESS["drifting"])
    springs = chain.springs
    step = 0.1
    start = chain.beads.reshape(springs.n_beads, -1).copy()
    dense = dense_springs(springs.n_beads, springs.beta, springs.hbar)
    force = dense @ start + (start - np.sin(start)) / springs.mass.ravel()
    chain.velocity[:] = 0
    chain.advance(step, 1)
    expected = start - step**2 / 2 * np.linalg.solve(dense + 1.3 * np.eye(len(dense)), force)
    np.testing.assert_allclose(chain.beads.reshape(start.shape), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("name", ["drifting", "adjusted"])
def test_energy_error_is_second_order(name, seed):
    errors = [
        random_chain(seed, FRICTIONLESS[name]).advance(0.5 / n, n).energy_error for n in (32, 64)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_adjusted_flow_preserves_volume():
    chain = random_chain(18, FRICTIONLESS["adjusted"])

    def flow(phase):
        chain.move_to(phase[:3])
        chain.velocity[:, 0] = phase[3:]
        chain.advance(0.4, 5)
        return np.concatenate([chain.beads, chain.velocity[:, 0]])

    phase = np.linspace(-1, 1, 6)
    jacobian = [(flow(phase + h) - flow(phase - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    assert np.linalg.det(jacobian) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("step", [0.3, 0.7, 1.5])
@pytest.mark.parametrize("centre", [0.0, 100.0])
def test_a_well_that_alpha_matches_has_no_energy_error_wherever_it_is(step, centre):
    springs = Springs(16, 3.0, 1.0, np.array(1.0))
    target = NumpyTarget(springs, lambda q: (q - centre) ** 2, lambda q: 2 * (q - centre))
    chain = Chain(springs, schemes.adjusted(springs, 2.0, 0.0, 0.0, 0.3), target)
    chain.seed(np.random.default_rng(0))
    chain.move_to(centre + np.sin(np.arange(16)))
    before = chain.modes[1:].copy(), chain.velocity[1:].copy()
    assert abs(chain.advance(step, 3).energy_error) < 1e-9
    angle = 3 * 2 * np.arcsin(step / 2)
    turned = np.cos(angle) * before[0] + np.sin(angle) * chain.scheme.mobility[1:] * before[1]
    np.testing.assert_allclose(chain.modes[1:], turned, atol=1e-9)


@pytest.mark.parametrize("n_beads", [4, 64, 1024])
@pytest.mark.parametrize("friction", [0.5, 2.0, 4.0])
def test_harmonic_convergence_has_the_theorems_rate_for_any_n(friction, n_beads):
    """Two copies under the same noise bound the Wasserstein distance, and here attain its rate."""
    springs = Springs(n_beads, 3.0, 1.0, np.array(1.0))
    target = NumpyTarget(springs, lambda q: q**2 / 2, lambda q: q)
    pair = [Chain(springs, schemes.mass_modified(springs, 1.0, friction), target) for _ in "ab"]
    for chain, offset in zip(pair, (0.0, 1.0), strict=True):
        chain.seed(np.random.default_rng(0))
        chain.move_to(offset * np.random.default_rng(1).standard_normal(n_beads))
    times = np.arange(1.0, 21.0)
    distances = []
    for _ in times:
        for chain in pair:
            chain.advance(0.02, 50)
        velocity = (pair[0].velocity - pair[1].velocity) * pair[0].scheme.mobility
        distances.append(np.linalg.norm([pair[0].modes - pair[1].modes, velocity]))
    logs = np.log(distances) - (np.log(times) if friction == 2 else 0)
    rate = (friction - np.sqrt(max(friction**2 - 4, 0))) / 2
    assert -np.polyfit(times[3:], logs[3:], 1)[0] == pytest.approx(rate, rel=0.05)


def test_memory_is_linear_in_n():
    for n_beads in (1021, 8192, 65536):
        springs = Springs(n_beads, 3.0, 1.0, np.array(1.0))
        target = NumpyTarget(springs, np.square, np.sin)
        tracemalloc.start()
        Chain(springs, schemes.adjusted(springs, 1.0, 1.0, 0.1, 0.3), target)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 50 * 8 * n_beads
