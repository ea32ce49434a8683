"""Real-time studies on inputs that a shortcut would get wrong."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.build import fcc111
from ase.calculators.emt import EMT

import pimc_sampler as pimc
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.studies.real_time.diffusion import _followed
from tests.barriers.harness import CALL, assert_near, distance, itself, quietly, ring
from tests.real_time.test_real_time import area
from tests.support import warnings_of


def oscillator():
    return ring(lambda x: x**2 / 2)


@pytest.mark.long
def test_a_soft_trap_beside_a_stiff_bond_keeps_its_band():
    def potential(x):
        return 0.015**2 * pt.sum(x**2) / 2 + pt.sum((x[0] - x[1]) ** 2) / 4

    spectrum = quietly(
        pimc.vibrational_spectrum, ring(potential, bead_shape=(2, 3)), resolution=0.005
    )
    for low, high in ((0, 0.1), (0.5, 2)):
        modes, error = area(spectrum, low, high)
        assert abs(modes - 3) < 4 * error < 2


@pytest.mark.long
def test_an_ions_drift_absorbs_no_light():
    def spectrum(charges):
        q = ring(lambda x: 200 * (distance(x) - 1) ** 2, **options)
        dipole = lambda x: pt.dot(np.array(charges), x)  # noqa: E731
        return quietly(pimc.vibrational_spectrum, q, resolution=1.0, dipole=dipole)

    options = {"bead_shape": (2, 3), "mass": [16.0, 1.0], "initval": [[0, 0, 0], [1.0, 0, 0]]}
    # About the centre of mass, both have the same dipole.
    neutral = 0.2 * 16 / 17 + 1.2 / 17
    (ion, error), (molecule, other) = (
        area(spectrum(x), 0, 8) for x in ([-1.2, 0.2], [-neutral, neutral])
    )
    assert abs(ion - molecule) < 4 * np.hypot(error, other) < molecule


@pytest.mark.long
def test_a_late_time_is_not_fooled_by_a_whole_turn_of_phase():
    times = np.arange(375.0, 381.0)
    result = quietly(pimc.time_correlation, oscillator(), itself, times=times, error=0.1)
    assert_near(result, np.cos(times))


@pytest.mark.long
def test_a_jump_in_the_potential_is_refused():
    q = ring(lambda x: x**2 / 2 + 30 * pt.le(x, 0), initval=1.0)
    with pytest.raises(ValueError, match="has a jump"):
        pimc.time_correlation(q, itself, times=[np.pi], **CALL)


@pytest.mark.long
def test_an_event_that_is_never_seen_has_an_error():
    result = warnings_of(
        pimc.time_correlation, oscillator(), lambda x: x > 4, times=[0, 1], **CALL
    )[0]
    assert not result.reached and np.all(abs(result.mean[0] - 3.17e-5) < result.error)


@pytest.mark.long
@pytest.mark.exhaustive
def test_diffusion_in_a_plane_is_along_the_plane():
    def potential(x):
        gaps = x[:, None, :2] - x[:, :2]
        squares = pt.sum((4.8 / np.pi * pt.sin(np.pi * gaps / 4.8)) ** 2, axis=2)
        return 5 * pt.sum(pt.exp(-2.5 * squares)) + 25 * pt.sum(x[:, 2:] ** 2)

    sites = 1.2 * np.array(list(np.ndindex(4, 4, 1)), dtype=float)
    flat, held = (
        quietly(
            pimc.diffusion_constant,
            ring(potential, bead_shape=(16, n), period=[4.8, 4.8, None][:n], initval=sites[:, :n]),
        )
        for n in (2, 3)
    )
    assert abs(held.mean - flat.mean) < 4 * np.hypot(held.error, flat.error)
    assert_near(held, 0.363, 0.05)
    assert "along x and y" in str(held) and "along" not in str(flat)


def test_a_label_picks_its_atoms_on_a_slab():
    slab = fcc111("Cu", (1, 1, 2), vacuum=5) + Atoms("H", [[0, 0, 9]])
    with pm.Model():
        q = pimc.from_ase("q", slab, temperature=300, n_beads=1, calculator=EMT())
    assert _followed(ring_of(q), "H")[:, 0].tolist() == [0, 0, 1]


def test_a_rotor_that_winds_has_no_real_dynamics():
    q = ring(lambda x: (1 - pt.cos(x)) / 4, 64, beta=8.0, period=2 * np.pi)
    with pytest.raises(ValueError, match="paths that wind"):
        pimc.time_correlation(q, pt.sin, times=[0])


@pytest.mark.long
def test_input_past_a_limit_is_refused():
    with pytest.raises(ValueError, match="times has 1000000"):
        pimc.time_correlation(oscillator(), itself, times=np.linspace(0, 1, 10**6))
    with pytest.raises(ValueError, match="resolution=1e-05.*limit"):
        pimc.vibrational_spectrum(oscillator(), resolution=1e-5, **CALL)
    with pytest.raises(ValueError, match="max_time=1e-300"):
        pimc.diffusion_constant(oscillator(), max_time=1e-300, **CALL)
