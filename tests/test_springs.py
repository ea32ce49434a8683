import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_sampler.springs import Springs, to_modes
from pimc_sampler.units import UNIT_SYSTEMS
from tests.support import dense_springs


@pytest.mark.parametrize("n_beads", [1, 2, 3, 7, 8, 30])
def test_modes_are_orthonormal_and_diagonalise_the_springs(n_beads):
    basis = to_modes(np.eye(n_beads))
    eigenvalues = Springs(n_beads, 3.0, 0.7, np.array(1.0)).eigenvalues.ravel()
    np.testing.assert_allclose(basis @ basis.T, np.eye(n_beads), atol=1e-13)
    dense = dense_springs(n_beads, 3.0, 0.7)
    np.testing.assert_allclose(basis @ dense @ basis.T, np.diag(eigenvalues), atol=1e-11)


@pytest.mark.parametrize("alpha", [0.3, 1.0, 7.0])
def test_fft_inverse_converges_to_the_covariance_kernel(alpha):
    errors = []
    for n_beads in (64, 128, 256):
        springs = Springs(n_beads, 4.0, 1.0, np.array(1.0))
        basis = to_modes(np.eye(n_beads))
        column = basis.T @ (basis[:, 0] / (springs.eigenvalues.ravel() + alpha))
        kernel = pimc.covariance_kernel(np.arange(n_beads) * springs.beta_n, beta=4, alpha=alpha)
        errors.append(abs(column / springs.beta_n - kernel).max())
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.02)


def test_covariance_kernel_is_the_appendix_formula_and_does_not_overflow():
    tau = np.linspace(0, 3, 7)
    beta = 3.0
    printed = np.exp(tau) / (2 * np.expm1(beta)) - np.exp(-tau) / (2 * np.expm1(-beta))
    np.testing.assert_allclose(pimc.covariance_kernel(tau, beta=beta), printed)
    cold = pimc.covariance_kernel([0.0, 1.0, -1.0], beta=1e6, alpha=4.0)
    np.testing.assert_allclose(cold, np.exp([0, -2, -2]) / 4)


def test_unit_systems():
    assert UNIT_SYSTEMS["atomic"].hbar == pytest.approx(1, rel=1e-9)
    assert UNIT_SYSTEMS["atomic"].boltzmann == pytest.approx(3.166811563e-6, rel=1e-8)
    assert UNIT_SYSTEMS["ase"].hbar == pytest.approx(0.06465415, rel=1e-6)
