"""RPMD rates against known ones."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.constraints import FixAtoms
from scipy import constants
from scipy.optimize import brentq

import pimc_sampler as pimc
from examples.benchmarks import reactions
from tests.barriers.harness import CALL, assert_near, itself, quietly, ring
from tests.support import warnings_of

pytestmark = pytest.mark.long


def rate_of(q, f, interval, **options):
    return quietly(pimc.reaction_rate, q, f, interval=interval, **options)


def assert_rate(found, exact, known_to=0.01):
    assert abs(found.mean - exact) <= 4 * np.hypot(found.error, known_to * exact), (found, exact)


@pytest.mark.both_stacks
def test_the_symmetric_eckart_barrier():
    rate = rate_of(reactions.eckart(), itself, reactions.ECKART_INTERVAL)
    assert_rate(rate, reactions.eckart_rate())
    assert rate.error <= 0.1 * rate.mean and rate.calls < 100_000 * 32
    assert rate.mean == pytest.approx(rate.qtst * rate.transmission)
    assert abs(rate.surface) < 0.1 and "RPMD is itself an approximation" in str(rate)


@pytest.mark.exhaustive
def test_its_isotope_effect():
    options = {"interval": reactions.ECKART_INTERVAL, "error": 0.04}
    effect = quietly(pimc.kinetic_isotope_effect, reactions.eckart(), itself, 2122, **options)
    assert_rate(effect, reactions.eckart_rate() / reactions.eckart_rate(2122), 0.014)
    assert_rate(effect.rates[1], reactions.eckart_rate(2122))
    assert effect.error <= 0.04 * effect.mean


@pytest.mark.exhaustive
@pytest.mark.parametrize("beta, known_to", [(4, 0.01), (8, 0.036)])
def test_the_asymmetric_eckart_barrier(beta, known_to):
    rate = rate_of(reactions.lopsided_eckart(beta), itself, reactions.LOPSIDED_INTERVAL, error=0.05)
    assert_rate(rate, reactions.lopsided_rate(beta), known_to)


@pytest.mark.exhaustive
@pytest.mark.parametrize("surface", [-0.2, 0.15])
def test_a_rate_does_not_depend_on_the_dividing_surface(surface):
    rate = rate_of(reactions.eckart(2122), itself, reactions.ECKART_INTERVAL, surface=surface)
    assert_rate(rate, reactions.eckart_rate(2122))
    assert rate.transmission < 0.7


_FREQUENCIES = -4.0 * np.log((np.arange(24) + 0.5) / 24)
# Each mode's shift for a unit of x, at a friction of 4.
_SHIFTS = np.sqrt(2 * 4.0 * 4.0 / (24 * np.pi)) / _FREQUENCIES


def _in_a_bath(x):
    return 4 * (x[0] ** 2 - 1) ** 2 + pt.sum((_FREQUENCIES * (x[1:] - _SHIFTS * x[0])) ** 2) / 2


def _crossings(rng, count=6000, step=0.04, n_steps=600, n_ignored=100):
    """Newton's trajectories from equilibrium: their passages from well to well, and their time."""
    places = np.linspace(-2, 2, 4001)
    weights = np.exp(-4 * (places**2 - 1) ** 2)
    x = rng.choice(places, count, p=weights / weights.sum())
    bath = _SHIFTS * x[:, None] + rng.standard_normal((count, 24)) / _FREQUENCIES
    speed = rng.standard_normal(count)
    speeds = rng.standard_normal(bath.shape)
    side = np.sign(x)
    crossings = 0
    for number in range(n_steps):
        x += step / 2 * speed
        bath += step / 2 * speeds
        pulls = _FREQUENCIES**2 * (_SHIFTS * x[:, None] - bath)
        speed -= step * (16 * x * (x**2 - 1) + pulls @ _SHIFTS)
        speeds += step * pulls
        x += step / 2 * speed
        bath += step / 2 * speeds
        has_arrived = side * x < -1
        side[has_arrived] *= -1
        crossings += has_arrived.sum() * (number >= n_ignored)
    return crossings, count * step * (n_steps - n_ignored)


@pytest.mark.exhaustive
def test_one_bead_in_a_bath_has_the_rate_that_is_counted():
    crossings, time = _crossings(np.random.default_rng(0))
    q = ring(_in_a_bath, bead_shape=(25,), initval=np.append(-1.0, -_SHIFTS))
    rate = rate_of(q, lambda x: x[0], (-1.8, 1.8), error=0.04)
    assert_rate(rate, crossings / time, crossings**-0.5)
    assert rate.transmission < 0.85


@pytest.mark.exhaustive
def test_a_high_barrier_in_a_bath_has_grote_and_hyness_transmission():
    def excess(frequency):
        pulls = (_FREQUENCIES * _SHIFTS) ** 2 / (frequency**2 + _FREQUENCIES**2)
        return frequency**2 * (1 + pulls.sum()) - 16

    q = ring(_in_a_bath, beta=10.0, bead_shape=(25,), initval=np.append(-1.0, -_SHIFTS))
    rate = rate_of(q, lambda x: x[0], (-1.3, 1.3), error=0.03)
    exact = brentq(excess, 0, 4) / 4
    assert abs(rate.transmission - exact) < 4 * rate.transmission_error < 0.12 * exact


@pytest.mark.exhaustive
def test_a_calculators_rate_is_in_hertz():
    def trough(frames):
        x = np.array([frame.positions[1] for frame in frames])
        height = 0.3 / np.cosh(x[:, 0] / 0.3) ** 2
        forces = np.zeros((len(frames), 2, 3))
        forces[:, 1] = -4.0 * x * [0, 1, 1]
        forces[:, 1, 0] = 2 * height * np.tanh(x[:, 0] / 0.3) / 0.3
        return height + 2.0 * np.sum(x[:, 1:] ** 2, axis=1), forces

    atoms = Atoms("CH", [[0, 3.0, 0], [-1.0, 0, 0]], constraint=FixAtoms([0]))
    with pm.Model():
        q = pimc.from_ase("q", atoms, batch=trough, temperature=300, n_beads=1, surrogate=False)
    rate = rate_of(q, lambda x: x[1, 0], (-1.5, 1.5))
    thermal = 300 * constants.k
    places = np.linspace(-1.5, 0, 2001)
    density = np.exp(-0.3 * constants.eV / thermal / np.cosh(places / 0.3) ** 2)
    speed = np.sqrt(thermal / (2 * np.pi * 1.008 * constants.atomic_mass)) / constants.angstrom
    assert_near(rate, speed * density[-1] / np.trapezoid(density, places))
    assert rate.unit == "1/s" and 0.1 < rate.time_step < 10


@pytest.mark.exhaustive
def test_a_double_well_without_a_bath_has_no_plateau():
    q = ring(lambda x: 6 * (x**2 - 1) ** 2, initval=-1.0)
    rate, texts = warnings_of(pimc.reaction_rate, q, itself, interval=(-1.6, 1.6), **CALL)
    assert "no plateau" in "".join(texts) and not rate.reached


@pytest.mark.exhaustive
def test_a_surface_that_nothing_crosses_for_good_has_too_small_a_transmission():
    q = ring(lambda x: 20 / pt.cosh(x) ** 2, initval=-4.0)
    options = {"interval": (-6, 6), "surface": -1.2}
    rate, texts = warnings_of(pimc.reaction_rate, q, itself, **options, **CALL)
    assert "too small to measure" in "".join(texts) and not rate.reached


@pytest.mark.exhaustive
def test_an_interval_without_a_barrier():
    with pytest.raises(ValueError, match=r"interval=\(-2, 2\) holds no barrier"):
        pimc.reaction_rate(ring(lambda x: x**2), itself, interval=(-2, 2), **CALL)
