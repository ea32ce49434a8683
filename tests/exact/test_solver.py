import numpy as np
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import conical_intersection, harmonic, morse_oh, paper_1d, paper_2d, two_level
from tests.support import PAPER_1D, PAPER_2D, TWO_LEVEL, linear_coupling, three_levels

pytestmark = pytest.mark.filterwarnings("error::pimc_sampler.AccuracyWarning")


def solve(system, observable, n_beads, **options):
    options = {"beta": system.BETA, "period": getattr(system, "PERIOD", None), **options}
    return pimc.exact_average(system.potential, observable, n_beads=n_beads, **options)


def to_digits(value, places=7):
    return pytest.approx(value, abs=10.0**-places)


def test_paper_1d():
    for n_beads, value in (
        PAPER_1D | {1: 0.0002673, 2: 0.0009061, 7: 0.0240620, 127: 0.0980284}
    ).items():
        assert solve(paper_1d, paper_1d.observable, n_beads) == to_digits(value)
    assert solve(paper_1d, "energy", None) == to_digits(3.4631932)
    assert solve(paper_1d, paper_1d.potential, None) == to_digits(2.7223458)


@pytest.mark.long
@pytest.mark.parametrize("n_beads", [32, 64, 128, None])
def test_paper_2d(n_beads):
    assert solve(paper_2d, paper_2d.observable, n_beads, bead_shape=(2,)) == to_digits(
        PAPER_2D[n_beads]
    )


def test_two_level():
    operators = (two_level.diagonal, two_level.off_diagonal, lambda x: np.diag([1.0, 0.0]))
    for operator, row in zip(operators, TWO_LEVEL.values(), strict=True):
        for n_beads, value in row.items():
            assert solve(two_level, operator, n_beads) == to_digits(value)


@pytest.mark.parametrize(
    ("n_beads", "line", "cone"), [(32, 1.4329403, 2.3002241), (None, 1.4337454, 2.2971883)]
)
def test_signed_systems(n_beads, line, cone):
    x2 = pimc.exact_average(linear_coupling, pt.square, beta=4, n_beads=n_beads, interval=(-8, 8))
    assert x2 == to_digits(line)
    system = conical_intersection
    r2 = solve(system, system.squared_radius, n_beads, bead_shape=(2,), interval=(-6, 6))
    assert r2 == to_digits(cone)


def test_three_levels_converge_as_one_over_n_squared():
    def average(observable, n_beads=None):
        return pimc.exact_average(
            three_levels, observable, beta=4, interval=(-8, 8), n_beads=n_beads
        )

    for row, value in zip(np.eye(3), [0.369618, 0.357771, 0.272611], strict=True):
        assert average(lambda x, row=row: np.diag(row)) == to_digits(value, 6)
    assert average("energy") == to_digits(0.148107, 6)
    errors = [average(pt.square, n) - average(pt.square) for n in (32, 64)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_suzuki_chin_is_fourth_order():
    for n_beads, error in {32: -1.02e-3, 64: -4.3e-5, 128: -1.5e-6}.items():
        value = solve(paper_1d, paper_1d.observable, n_beads, action="suzuki_chin")
        assert value - PAPER_1D[None] == pytest.approx(error, rel=0.05)


def test_harmonic_and_morse():
    for n_beads in (1, 2, 7, None):
        for observable in (pt.square, "energy"):
            value = pimc.exact_average(
                harmonic.potential, observable, beta=5, n_beads=n_beads, interval=(-7, 7)
            )
            assert value == to_digits(harmonic.exact(5.0, n_beads))
    oh = {"temperature": 300, "units": "atomic", "mass": morse_oh.MASS_OH, "interval": (1.0, 3.2)}
    assert pimc.exact_average(morse_oh.potential, "energy", **oh) == to_digits(0.00841906, 8)


def test_without_winding_a_period_is_an_endless_line():
    """Two beads on a line, by quadrature."""
    x, gap = np.meshgrid(np.arange(200) * np.pi / 100, np.linspace(-20, 20, 2001))
    weights = np.exp(-(gap**2) / 4 - 4 * 0.3 * (np.cos(x) + np.cos(x + gap)))
    settings = {"beta": 8, "n_beads": 2, "period": 2 * np.pi}
    unwound, wound = (
        pimc.exact_average(lambda x: 0.3 * pt.cos(x), pt.cos, winding=w, **settings)
        for w in (False, True)
    )
    assert unwound == to_digits(np.average(np.cos(x), weights=weights))
    assert abs(wound - unwound) > 1e-3


def test_it_checks_its_own_grid():
    def square(**options):
        return pimc.exact_average(harmonic.potential, pt.square, beta=5, **options)

    with pytest.warns(pimc.AccuracyWarning, match="too coarse"):
        square(interval=(-7, 7), n_grid=9)
    with pytest.raises(ValueError, match="too narrow"):
        square(interval=(-2, 2), n_grid=101)
    with pytest.raises(MemoryError, match="n_grid=1000000"):
        square(interval=(-7, 7), n_grid=10**6)
    for name, options in {"interval": {}, "bead_shape": {"period": 1, "bead_shape": (3,)}}.items():
        with pytest.raises(ValueError, match=name):
            square(**options)
