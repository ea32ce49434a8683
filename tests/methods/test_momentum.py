import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pimc_sampler as pimc
from pimc_models import water
from tests.support import average, complaints, expecting, sample


def assert_curve(idata, name, exact, precision=0.03):
    """Over 41 points, so within 4.5 errors. A millionth of the peak is the grid's own error."""
    result = average(idata, name)
    assert np.all(abs(result.mean - exact) <= 4.5 * result.mcse + 1e-6 * exact.max()), (
        result,
        exact,
    )
    assert result.mcse.max() < precision * exact.max()


def variance(beta, n_beads, frequency, mass=1.0):
    """Of an oscillator's momentum, for a path of so many links."""
    half = beta * frequency / (2 * n_beads)
    return mass * frequency * np.hypot(1, half) / 2 / np.tanh(n_beads * np.arcsinh(half))


@pytest.mark.long
@pytest.mark.parametrize("n_axes", [2, 3])
def test_an_oscillator_along_a_direction_and_over_all(n_axes, tmp_path):
    frequencies = np.array([1.0, 2.0, 2.0])[:n_axes]
    mass = 3.0
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: pt.sum(mass * (frequencies * (x - 7)) ** 2) / 2,
            beta=6.0,
            n_beads=32,
            mass=[1.0, mass],
            bead_shape=(2, n_axes),
        )
        pimc.MomentumDistribution("along", q, atom=1, direction=[3, 4, 0][:n_axes])
        pimc.MomentumDistribution("all", q, atom=-1)
    idata = sample(model, chains=2)
    variances = variance(6.0, 32, frequencies, mass)
    p = idata.posterior["along_p"].values
    assert_curve(idata, "along", stats.norm.pdf(p, scale=np.sqrt(variances[:2] @ [0.36, 0.64])))
    angles = np.pi * (np.arange(400) + 0.5) / 400
    weights = np.sin(angles) ** (n_axes - 2)
    exponents = np.cos(angles) ** 2 / variances[0] + np.sin(angles) ** 2 / variances[1]
    shells = np.exp(-np.outer(idata.posterior["all_p"].values ** 2, exponents) / 2) @ weights
    assert_curve(idata, "all", shells / weights.sum() / np.sqrt(np.prod(2 * np.pi * variances)))
    assert not [text for text in complaints(idata, "all") if "beads" not in text]
    figure = pimc.plot_distributions(idata)
    plt.close(figure)
    assert figure.axes[0].get_xlabel() == "momentum"


def double_well(height):
    return lambda x: height * (x**2 - 1) ** 2


def diagonalised(height, beta, n_beads, momenta):
    x = np.linspace(-4, 4, 401)
    step = beta / n_beads
    half = np.exp(-step / 2 * double_well(height)(x))
    transfer = half[:, None] * np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * step)) * half
    levels, states = np.linalg.eigh(transfer)
    weights = (levels / levels[-1]) ** n_beads
    amplitudes = abs(np.exp(1j * np.outer(momenta, x)) @ states) ** 2
    return amplitudes @ weights / weights.sum() * 0.02 / (2 * np.pi)


def in_a_double_well(height, beta, **options):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", double_well(height), beta=beta, n_beads=64)
        pimc.MomentumDistribution("n", q, momenta=np.linspace(-10, 10, 41))
        pimc.KineticEnergy("K", q)
    return sample(model, **options)


@pytest.mark.long
@pytest.mark.both_stacks
def test_a_double_well_and_the_second_moment():
    idata = in_a_double_well(2.0, 3.0, draws=5000)
    p = idata.posterior["n_p"].values
    kinetic = average(idata, "K")
    exact = diagonalised(2.0, 3.0, 64, p)
    assert exact @ p**4 / (exact @ p**2) ** 2 * exact.sum() > 3.5  # far from Gaussian
    assert_curve(idata, "n", exact)
    assert not complaints(idata, "n")
    idata.posterior["moment"] = (idata.posterior["n"] * p**2 / 4).sum("n_p")
    moment = average(idata, "moment")
    # The two differ by terms of the order of the bead error.
    allowed = 4 * np.hypot(moment.mcse, kinetic.mcse) + 3 * abs(kinetic.bead_error)
    assert abs(moment.mean - kinetic.mean) < allowed < 0.15 * kinetic.mean


@pytest.mark.long
@expecting(".* rests on a few draws")
def test_deep_tunnelling_is_right_or_warned_of():
    idata = in_a_double_well(8.0, 8.0)
    result = average(idata, "n")
    exact = diagonalised(8.0, 8.0, 64, idata.posterior["n_p"].values)
    is_right = np.all(abs(result.mean - exact) <= 4.5 * result.mcse)
    assert is_right or any("few draws" in text for text in complaints(idata, "n"))


@pytest.mark.exhaustive
@pytest.mark.long
@expecting(".* rests on a few draws")
def test_a_proton_in_water():
    with water.build(64) as model:
        pimc.MomentumDistribution("n", model["q"], atom=1)
        pimc.KineticEnergy("each", model["q"], per_atom=True)
    idata = sample(model, draws=2000)
    p = idata.posterior["n_p"].values
    n = idata.posterior["n"]
    idata.posterior["moment"] = (n * 2 * np.pi * p**4 * p[1] / water.MASSES[1]).sum("n_p")
    moment = average(idata, "moment")
    kinetic = average(idata, "each")
    print(moment, kinetic, average(idata, "n"), complaints(idata, "n"))
    allowed = 4 * moment.mcse + 3 * abs(kinetic.bead_error[1])
    assert abs(moment.mean - kinetic.mean[1]) < allowed < 0.2 * kinetic.mean[1]


def test_refusals():
    with pm.Model():
        q = pimc.RingPolymer("q", pt.sum, beta=1.0, n_beads=4, bead_shape=(2, 3))
        for options in ({"atom": None}, {"atom": 2}, {"direction": [0, 0, 0]}, {"momenta": []}):
            with pytest.raises(ValueError, match=next(iter(options))):
                pimc.MomentumDistribution("n", q, **{"atom": 0} | options)
        fourth = pimc.RingPolymer("r", pt.square, beta=1.0, n_beads=4, action="suzuki_chin")
        with pytest.raises(ValueError, match="Suzuki-Chin"):
            pimc.MomentumDistribution("n", fourth)


@pytest.mark.exhaustive
@pytest.mark.long
@expecting(".* rests on a few draws")
def test_the_proton_of_a_molecule_that_turns_is_right_or_warned_of():
    def morse(x):
        return 5.1 * (1 - pt.exp(-2.2 * (pt.sqrt(pt.sum((x[0] - x[1]) ** 2)) - 0.97))) ** 2

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            morse,
            temperature=100,
            units="ase",
            mass=[1.008, 16],
            n_beads=256,
            bead_shape=(2, 3),
            initval=[[0, 0, 0], [0, 0, 0.97]],
        )
        pimc.MomentumDistribution("n", q, atom=0, momenta=[0, 0.15, 0.3, 0.45])
    idata = sample(model, chains=6)
    for run in range(3):
        pair = idata.isel(chain=[2 * run, 2 * run + 1])
        result = average(pair, "n")
        is_right = np.all(abs(result.mean - [14.972, 7.318, 1.444, 0.458]) < 4 * result.mcse)
        assert is_right or any("few draws" in text for text in complaints(pair, "n"))
