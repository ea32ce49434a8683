"""On defaults an average is right, or it is refused. The trace stays the user's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms

import pimc_sampler as pimc
from pimc_sampler.ring.variables import ring_of
from tests.barriers.harness import CALL
from tests.forces.test_calculators import Trap
from tests.support import FEW_BEADS, QUIET, WALL, assert_within, average, expecting, warnings_of

long = pytest.mark.long


def energies(potential, n_beads=64, **options):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", potential, n_beads=n_beads, **{"beta": 4.0} | options)
        pimc.KineticEnergy("K", q)
        pimc.TotalEnergy("E", q)
    return model


def run(model, draws=2000):
    return pimc.run(pimc.PMMLangevin(model=model), draws=draws, chains=2, **CALL)


def rotor(n_beads=64, **options):
    return energies(lambda x: (1 - pt.cos(x)) / 4, n_beads, beta=8.0, period=2 * np.pi, **options)


def test_paths_wind_by_default_only_where_that_matters():
    def winds(model):
        return ring_of(model["q"]).path.winds

    assert winds(rotor())
    assert not any(map(winds, (rotor(winding=False), rotor(1), rotor(mass=30.0))))
    with pytest.raises(ValueError, match="wind around period.*winding=False"):
        rotor(max_frequency=2.0)


@long
def test_a_light_rotor():
    assert_within(average(run(rotor(), 5000), "E"), 0.20461, 0.01)
    closed = average(run(rotor(winding=False)), "E")
    assert_within(closed, 0.2315, 0.01, bias=5e-4)
    assert closed.scope == ("no winding",)


@long
@pytest.mark.exhaustive
def test_a_light_rotor_converges():
    result = pimc.converge(rotor, "E", error=1e-3, **CALL)
    assert result.reached and abs(result.mean - 0.20461) < 4 * result.error


def on_a_grid(potential, low, beta=4.0, n_beads=64):
    """The ring's energy and heat capacity, with the jump at 0 halfway between two points."""
    x = np.arange(low, 7, 0.01) + 0.005

    def log_z(beta):
        half = np.exp(-beta / n_beads * potential(x) / 2)
        links = np.exp(-n_beads * (x - x[:, None]) ** 2 / (2 * beta)) / np.sqrt(beta)
        return np.log(np.sum(np.linalg.eigvalsh(half[:, None] * links * half / 30) ** n_beads))

    below, middle, above = (log_z(beta + x) for x in (-0.01, 0, 0.01))
    return (below - above) / 0.02, beta**2 * (below - 2 * middle + above) / 1e-4


@long
@expecting(WALL)
def test_the_kinetic_energy_holds_at_a_step():
    def potential(x):
        return x**2 / 2 + 3 * (x > 0)

    idata = run(energies(potential), 10_000)
    energy, heat = on_a_grid(potential, -6)
    assert_within(average(idata, "E"), energy)
    kinetic = average(idata, "K")
    assert_within(kinetic, 0.45, 0.1, bias=0.03)
    assert "primitive estimator" in str(kinetic) and "bead error not estimated" in str(kinetic)
    found = warnings_of(pimc.heat_capacity, idata)[0]
    assert abs(found.mean - heat) < 4 * found.error


def half_oscillator(n_beads=64):
    return energies(lambda x: pt.switch(x > 0, x**2 / 2, np.inf), n_beads, initval=1.0)


@long
def test_the_energy_holds_at_a_wall_and_its_slow_trotter_error_shows():
    result, texts = warnings_of(pimc.thermal_average, run(half_oscillator(), 20_000), "E")
    assert abs(result.mean - on_a_grid(lambda x: x**2 / 2, 0)[0]) < 4 * result.error < 0.3
    assert any("falls only slowly" in x for x in texts)


@long
@pytest.mark.exhaustive
def test_the_limit_at_a_wall_is_extrapolated_by_its_own_power():
    options = {"n_beads": (8, 16, 32, 64), "draws": 100_000, **CALL}
    result = warnings_of(pimc.extrapolate_beads, half_oscillator, "E", **options)[0]
    assert abs(result.mean - 1.50067) < 4 * result.error < 0.8


@long
def test_a_heat_capacity_has_a_bead_error_even_from_a_short_run():
    beta, frequency = 1.0, 12.0
    idata = run(energies(lambda x: frequency**2 * x**2 / 2, 32, beta=beta), 100)
    result = warnings_of(pimc.heat_capacity, idata, control_variates=False)[0]
    shares = frequency**2 / (
        ring_of(energies(pt.square, 32, beta=beta)["q"]).springs.eigenvalues + frequency**2
    )
    exact = np.sum(shares * (2 * shares - 1)) - (6 / np.sinh(6)) ** 2
    assert abs(result.bead_error - exact) < 3 * result.bead_mcse < exact


@long
@pytest.mark.exhaustive
def test_ammonias_heat_capacity_tells_of_its_beads():
    from ase.build import molecule
    from tblite.ase import TBLite

    with pm.Model() as model:
        options = {"temperature": 300, "n_beads": 32, "calculator": TBLite(verbosity=0)}
        pimc.TotalEnergy("E", pimc.from_ase("q", molecule("NH3"), **options))
    result = warnings_of(pimc.heat_capacity, run(model, 40))[0]
    error = np.hypot(result.error, result.bead_mcse)
    assert result.bead_error > 1 and abs(result.mean - result.bead_error - 3.2) < 3 * error


@long
def test_a_potential_without_a_floor_is_refused_and_its_report_shows_no_number(tmp_path):
    options = {"beta": 20.0, "bead_shape": (3,), "initval": [1.0, 0, 0]}
    idata = run(energies(lambda x: -1 / pt.linalg.norm(x), **options), 100)
    with pytest.raises(ValueError, match="has no floor"):
        pimc.thermal_average(idata, "E")
    assert "<td>refused</td>" in pimc.report(idata, tmp_path / "report.html").read_text()


@pytest.mark.in_numpy
def test_a_term_that_is_added_after_a_virial_is_refused_by_any_sampler():
    with energies(pt.square, 4) as model:
        pm.Potential("more", -pt.sum(model["q"] ** 4))
        with pytest.raises(ValueError, match="sees only the potential"):
            pm.sample(10, tune=10, chains=1, step=pm.NUTS(), **QUIET)


@long
def test_reweighting_out_of_reach_has_an_infinite_error():
    idata = run(energies(lambda x: 3 * x**2 / 2))
    arguments = idata, lambda x: 0.1 * x**2 / 2, pt.square
    for _ in range(2):
        mean, error = pimc.reweighted_average(*arguments, with_error=True)
        assert warnings_of(mean.eval)[1] and error.eval() == np.inf
    assert np.isnan(warnings_of(pimc.reweighted_average(*arguments).eval)[0])


@long
@expecting(FEW_BEADS)
def test_energies_in_single_precision_widen_the_error():
    def morse(x, energy):
        return {"energy": float(np.float32(energy - 500_000))}

    with pm.Model() as model:
        options = {"calculator": Trap(morse), "surrogate": False}
        pimc.PotentialEnergy(
            "V", pimc.from_ase("q", Atoms("H"), temperature=300, n_beads=16, **options)
        )
    springs = ring_of(model["q"]).springs
    exact = 1.5 / springs.beta * np.sum(5 / (1.008 * springs.eigenvalues + 5))
    result = average(run(model, 300), "V")
    assert abs(result.mean + 500_000 - exact) < 3 * result.error < 0.02
    assert "noise or rounding in the energies" in result.widenings


def test_a_special_functions_order_stays_a_whole_number():
    model = energies(lambda x: x**2 + pt.polygamma(2, 2 + x**2), 2)
    assert np.isfinite(model.point_logps()["q_potential_action"])
