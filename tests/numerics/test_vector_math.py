import numba
import numpy as np
import pytest
from scipy import stats

from pimc_sampler.numerics import noise, vector_math


def arguments():
    rng = np.random.default_rng(0)
    every_float = rng.integers(2**64, size=200_000, dtype=np.uint64).view(np.float64)
    near_zeros = np.arange(-700_000, 700_000, 3) * (np.pi / 2)
    special = [0.0, -0.0, np.inf, -np.inf, np.nan, 5e-324, 1e22, 1e308, 709.78, 709.79, -745.1]
    spans = [rng.uniform(-span, span, 100_000) for span in (1, 10, 750, 2e6)]
    return np.concatenate([every_float, near_zeros, special, 1 + spans[0] * 1e-3, *spans])


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log"])
def test_within_a_few_ulp_of_libm_everywhere(name):
    x = arguments()
    with np.errstate(all="ignore"):
        ours = getattr(vector_math, name + "_array")(x)
        theirs = getattr(np, name)(x)
    finite = np.isfinite(theirs)
    np.testing.assert_array_equal(ours[~finite], theirs[~finite])
    np.testing.assert_array_equal(np.signbit(ours[finite]), np.signbit(theirs[finite]))
    np.testing.assert_array_max_ulp(ours[finite], theirs[finite], 3)


def test_each_lane_is_numpys_sfc64():
    lanes = noise.seed_lanes(np.random.default_rng(0))
    reference = np.random.SFC64()
    reference.state = reference.state | {"state": {"state": lanes[:, 5].copy()}}
    out = np.empty(100 * noise.LANES)
    numba.njit(lambda lanes, out: noise.fill_uniform(lanes, out))(lanes, out)
    expected = 1 - (reference.random_raw(100) >> np.uint64(12)) / 2.0**52
    np.testing.assert_array_equal(out[5 :: noise.LANES], expected)


def test_normals_are_standard_and_uncorrelated():
    out = np.empty(2**21)
    noise.fill_normal(noise.seed_lanes(np.random.default_rng(0)), out)
    assert stats.kstest(out, "norm").pvalue > 1e-4
    assert abs(np.mean(out**4) - 3) < 4 * np.sqrt(96 / out.size)
    for lag in (1, noise.LANES, out.size // 2):
        for values in (out, out**2):
            assert abs(np.corrcoef(values[:-lag], values[lag:])[0, 1]) < 4 / np.sqrt(out.size - lag)
