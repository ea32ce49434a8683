import numpy as np
import pytest
from scipy import linalg

from pimc_sampler.methods.levels import level_trace, two_level_trace
from tests.support import finite_difference

KERNELS = [level_trace.trace_and_gradient, two_level_trace.trace_and_gradient]


def dense_trace(packed):
    n_levels = int(np.sqrt(2 * len(packed)))
    product = np.eye(n_levels)
    for column in packed.T:
        upper = np.zeros((n_levels, n_levels))
        upper[np.triu_indices(n_levels)] = column
        damping = np.diag(np.exp(-np.diag(upper) / 2))
        coupling = np.triu(upper, 1)
        product = product @ damping @ linalg.expm(-coupling - coupling.T) @ damping
    return np.trace(product)


@pytest.mark.parametrize("seed", range(12))
def test_trace_gradient_and_cyclic_symmetry(seed):
    rng = np.random.default_rng(seed)
    n_levels = 1 + seed % 4
    n_beads = rng.choice([1, 2, 5, 19])
    packed = rng.normal(0, rng.choice([0.01, 1.0]), (n_levels * (n_levels + 1) // 2, n_beads))
    slope = finite_difference(lambda x: np.log(abs(dense_trace(x))), packed)
    for kernel in KERNELS[: 1 + (n_levels == 2)]:
        (log_trace, sign), gradient = kernel(packed)
        assert sign * np.exp(log_trace) == pytest.approx(dense_trace(packed), rel=1e-10)
        np.testing.assert_allclose(gradient, slope, rtol=1e-5, atol=1e-7)
        rolled = kernel(np.roll(packed, 1, axis=1))[1]
        np.testing.assert_allclose(rolled, np.roll(gradient, 1, axis=1), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("n_beads", [4, 4096])
def test_no_overflow_or_underflow(kernel, n_beads):
    ones = np.full(n_beads, 1000 / n_beads)
    (log_trace, _), gradient = kernel(np.stack([-500 * ones, 0 * ones, 500 * ones]))
    assert log_trace == pytest.approx(5e5, rel=1e-12)
    np.testing.assert_allclose(gradient, np.outer([-1, 0, 0], ones / ones), atol=1e-6)
    (log_trace, _), gradient = kernel(np.stack([0 * ones, 1000 * ones, 0 * ones]))
    assert log_trace == pytest.approx(1e6, rel=1e-12)
    np.testing.assert_allclose(gradient, np.outer([-0.5, 1, -0.5], ones / ones), atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_level_that_underflows_on_the_way_can_still_win(kernel):
    second = np.repeat([1.0, -1.5, 1.0], [1024, 2048, 1024])
    (log_trace, sign), gradient = kernel(np.stack([0 * second, 0 * second, second]))
    assert (log_trace, sign) == pytest.approx((1024, 1))
    np.testing.assert_allclose(gradient[2], -1)


def test_two_level_densities_are_the_general_ones():
    packed = np.random.default_rng(0).normal(0, 0.5, (3, 37))
    np.testing.assert_allclose(two_level_trace.densities(packed), level_trace.densities(packed))


@pytest.mark.parametrize("n_levels", [2, 3])
def test_degenerate_uncoupled_levels(n_levels):
    (log_trace, _), gradient = KERNELS[n_levels == 2](np.zeros((3 * n_levels - 3, 8)))
    assert log_trace == pytest.approx(np.log(n_levels))
    expected = -np.eye(n_levels)[np.triu_indices(n_levels)] / n_levels
    np.testing.assert_allclose(gradient, np.outer(expected, np.ones(8)), atol=1e-14)
