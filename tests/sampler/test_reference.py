"""The compiled kernels against the algorithm in plain NumPy, step by step with the same noise."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pimc_models import harmonic
from pimc_sampler.analysis.estimates import estimate
from pimc_sampler.numerics import noise
from pimc_sampler.sampler import schemes
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.normal_modes import Lattice, NormalModes
from pimc_sampler.sampler.reference import PMMLang
from pimc_sampler.springs import Springs, from_modes, to_modes
from tests.sampler.test_integrator import NumpyTarget
from tests.support import assert_within

MASS = np.array([1.0, 2.5])
ALPHA = np.array([1.7, 0.6])
FRICTION = 0.8
JITTER = 0.15
SLIDE = 0.3

# Short rings are transformed by a matrix, and long ones by the FFT.
every_length = pytest.mark.parametrize("n_beads", [1, 2, 7, 36, 127])


def potential(q):
    return q**2 / 2 + np.cos(2 * q)


def slope(q):
    return q - 2 * np.sin(2 * q)


class Twins:
    """A chain and the reference at one start, and a copy of the chain's random numbers."""

    def __init__(self, n_beads, describe):
        springs = Springs(n_beads, 3.0, 0.7, MASS)
        self.chain = Chain(springs, describe(springs), NumpyTarget(springs, potential, slope))
        self.chain.seed(np.random.default_rng(n_beads))
        self.start = 1 + 0.3 * np.sin(np.arange(2.0 * n_beads) / n_beads).reshape(-1, 2)
        self.chain.move_to(self.start)
        self.plain = PMMLang(potential, slope, 3.0, n_beads, ALPHA, FRICTION, MASS, 0.7)
        self._lanes = self.chain.lanes.copy()
        self._basis = to_modes(np.eye(n_beads)).T

    def uniforms(self):
        """One from each lane, by NumPy's own generator."""
        words = []
        for lane in self._lanes.T:
            generator = np.random.SFC64()
            generator.state |= {"state": {"state": lane.copy()}}
            words.append(generator.random_raw() >> 12)
            lane[:] = generator.state["state"]["state"]
        return 1 - np.array(words) / 2**52

    def normals(self):
        """The kernels draw them for the modes, which are an orthogonal map of the beads."""
        noise.fill_normal(self._lanes, out := np.empty(noise.padded(self.start.size)))
        return self._basis @ out[: self.start.size].reshape(self.start.shape)

    def velocity(self):
        """The kernels scale it to unit variance."""
        return self._basis @ (self.chain.scheme.mobility * self.chain.velocity)

    def assert_at(self, q, v):
        np.testing.assert_allclose(self.chain.beads, q, rtol=0, atol=1e-9)
        np.testing.assert_allclose(self.velocity(), v, rtol=0, atol=1e-9)


@every_length
def test_baoab(n_beads):
    twins = Twins(n_beads, lambda springs: schemes.mass_modified(springs, ALPHA, FRICTION))
    q = twins.start
    v = twins.velocity()
    for _ in range(25):
        outcome = twins.chain.advance(0.3, 1)
        q, v = twins.plain.baoab(q, v, 0.3, twins.normals())
        twins.assert_at(q, v)
        assert outcome.energy == pytest.approx(twins.plain.H(q, v))


@every_length
def test_its_metropolis_form(n_beads):
    twins = Twins(n_beads, lambda x: schemes.adjusted(x, ALPHA, FRICTION, JITTER, SLIDE))
    q = twins.start
    v = twins.velocity()
    u = twins.chain.threshold
    fates = set()
    for _ in range(40):
        twins.chain.advance(0.7, 2)
        for_step, for_slide = twins.uniforms()[:2]
        v = twins.plain.thermostat(v, 2 * 0.7, twins.normals())
        u = (u + 2 * SLIDE * for_slide + 1) % 2 - 1
        new_q, v, u = twins.plain.metropolis(q, v, u, 0.7 * (1 + JITTER * (2 * for_step - 1)), 2)
        fates.add(new_q is q)
        q = new_q
        twins.assert_at(q, v)
        assert twins.chain.threshold == pytest.approx(u, abs=1e-7)
    assert fates == {True, False}


@pytest.mark.parametrize("n_beads", [1, 7, 4096], ids=["1", "7", "4096, through BLAS"])
def test_a_matrix_alpha(n_beads):
    matrix = np.array([[1.7, 0.5], [0.5, 0.6]])
    springs = Springs(n_beads, 3.0, 0.7, MASS)
    modes = NormalModes.of(Lattice.single_cell(2), np.sqrt(springs.inertia[0]), matrix[None])
    mobility = (springs.eigenvalues + modes.alpha) ** -0.5
    scheme = schemes.adjusted(springs, ALPHA, 0.0, 0.0, 0.0)
    chain = Chain(
        springs,
        replace(scheme, turned=schemes.Turned(modes, mobility, 0.0)),
        NumpyTarget(springs, potential, slope),
    )
    chain.seed(np.random.default_rng(1))
    chain.move_to(q := 1 + 0.3 * np.sin(2 * np.pi * np.arange(n_beads)[:, None] / n_beads + [0, 1]))
    plain = PMMLang(potential, slope, 3.0, n_beads, matrix, 0.0, MASS, 0.7)
    v = from_modes(modes.moves(mobility * chain.velocity))
    u = chain.threshold
    for _ in range(10):
        chain.advance(0.5, 2)
        q, v, u = plain.metropolis(q, v, u, 0.5, 2)
        np.testing.assert_allclose(chain.beads, q, rtol=0, atol=1e-8)
        assert chain.threshold == pytest.approx(u, abs=1e-5)


def test_the_reference_is_exact_by_itself():
    plain = PMMLang(lambda q: q**2 / 2, lambda q: q, 5.0, 8, α=0.4)
    chains = [
        plain.exact_draws(np.zeros((8, 1)), 0.7, 2, np.random.default_rng(seed)) for seed in (1, 2)
    ]
    rings = np.array([list(itertools.islice(chain, 100, 1600)) for chain in chains])
    assert_within(estimate("q2", np.mean(rings**2, axis=(2, 3))), harmonic.exact(5.0, 8))
