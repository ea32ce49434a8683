"""Splittings beside wells that the symmetry does not reach, and of wells that are not equal."""

import pytensor.tensor as pt
import pytest

from examples.benchmarks.splittings import WAVENUMBER
from tests.barriers.harness import assert_near, ring
from tests.splittings.test_splittings import assert_exact, splitting

pytestmark = [pytest.mark.long, pytest.mark.in_numpy]


def two_doublets(height, mass, start):
    def potential(z):
        x, y = z[0], z[1]
        return (7.5 - 2.5 * pt.tanh(3 * y)) * (x**2 - 1) ** 2 + height * (y**2 - 1) ** 2 + 0.8 * y

    q = ring(potential, 64, beta=4.0, bead_shape=(2,), mass=[4.0, mass], initval=start)
    return splitting(q, lambda z: z * [-1.0, 1.0])


def test_a_doublet_that_mixes_with_the_lowest_is_named_and_allowed_for():
    result = two_doublets(2.0, 2.0, [-1.0, -1.0])
    assert not result.reached and "The next doublet" in " ".join(result.warnings)
    assert_near(result, 3.399e-4)


def test_a_start_in_the_upper_wells_gives_the_lowest_doublet():
    assert_exact(two_doublets(20.0, 4.0, [-1.0, 1.0]), 2.598e-4)


def test_a_tilt_as_large_as_the_splitting_is_refused():
    def potential(x):
        return WAVENUMBER * (2020 * ((x / 0.72) ** 2 - 1) ** 2 + 2 * x / 0.72)

    options = {"beta": None, "temperature": 50, "units": "atomic", "mass": 2.49 * 1822.888}
    with pytest.raises(ValueError, match="symmetry is not one"):
        splitting(ring(potential, 256, initval=0.72, **options))
