import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import constants

import pimc_sampler as pimc
from pimc_models import harmonic, morse_oh, neon, paper_1d
from tests.support import PAPER_1D, assert_matches, assert_within, average, evaluator, sample


def harmonic_heat_capacity(beta, n_beads):
    hot, cold = (harmonic.exact(beta + shift, n_beads) for shift in (-1e-4, 1e-4))
    return beta**2 * (hot - cold) / 2e-4


@pytest.mark.long
def test_harmonic_estimators():
    with harmonic.build(8, beta=2.0) as model:
        q = model["q"]
        pimc.TotalEnergy("E", q)
        pimc.TotalEnergy("primitive", q, estimator="primitive")
        pimc.PotentialEnergy("V", q)
        pimc.ImaginaryTimeCorrelation("C", q, lambda x: x)
    idata = sample(model, draws=20_000)
    energy = harmonic.exact(2.0, 8)
    for name in ("E", "primitive"):
        assert_matches(idata, name, energy)
        assert_within(pimc.heat_capacity(idata, name), harmonic_heat_capacity(2.0, 8), 0.05)
    assert_matches(idata, "V", energy / 2)
    spectrum = 1 / (1 + 64 * np.sin(np.pi * np.arange(8) / 8) ** 2) / 2.0
    assert_matches(idata, "C", np.fft.fft(spectrum).real)
    np.testing.assert_allclose(idata.posterior["C_tau"], np.arange(8) / 4)
    with pytest.raises(KeyError, match="name=None"):
        pimc.heat_capacity(idata)


def test_virial_variance_is_constant_in_n_where_the_primitive_grows():
    rng = np.random.default_rng(0)
    variances = []
    for n_beads in (32, 512):
        with harmonic.build(n_beads) as model:
            kinds = [
                pimc.KineticEnergy(k, model["q"], estimator=k) for k in ("virial", "primitive")
            ]
        frequencies = 2 * n_beads / 5 * np.sin(np.pi * np.arange(n_beads // 2 + 1) / n_beads)
        white = np.fft.rfft(rng.standard_normal((3000, n_beads)))
        rings = np.fft.irfft(white / np.sqrt(5 / n_beads * (1 + frequencies**2)))
        variances.append(np.var(list(map(evaluator(model, kinds), rings)), axis=0))
    virial, primitive = variances[1] / variances[0]
    assert virial == pytest.approx(1, abs=0.3)
    assert primitive > 12


@pytest.mark.long
def test_unequal_masses_with_as_many_beads_as_coordinates():
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", lambda x: pt.sum(x**2) / 2, beta=5.0, n_beads=6, mass=[1, 16], bead_shape=(2, 3)
        )
        pimc.KineticEnergy("K", q, per_atom=True)
        pimc.KineticEnergy("primitive", q, estimator="primitive", per_atom=True)
        pimc.TotalEnergy("E", q)
    idata = sample(model, draws=3000)
    each = 3 * np.array([harmonic.exact(5.0, 6), harmonic.exact(5.0 / 4, 6) / 4])
    assert_matches(idata, "K", each / 2)
    assert_matches(idata, "primitive", each / 2)
    assert_matches(idata, "E", each.sum())


@pytest.mark.long
def test_oh_on_a_morse_curve():
    idata = sample(morse_oh.build(256))
    # The exact solver's values for 256 beads.
    for name, exact in {"E": 0.008413735, "K": 0.004158500, "r": 1.8623295}.items():
        assert_matches(idata, name, exact, precision=0.01)
    energy = pimc.thermal_average(idata, "E")
    assert 1000 * energy.ess * energy.gain / idata.sample_stats["n_steps"].sum() > 10_000
    assert energy.bead_error == pytest.approx(0.008413735 - 0.00841906, rel=0.2)
    assert pimc.thermal_average(idata, "E").unit == "hartree"


def test_one_system_in_two_unit_systems():
    hartree = constants.value("Hartree energy in eV")
    bohr = constants.value("Bohr radius") / 1e-10
    electron = constants.m_e / constants.m_u
    results = []
    beads = 1.8 + 0.1 * np.sin(np.arange(8))
    for units, energy, length, mass in [("atomic", 1, 1, 1), ("ase", hartree, bohr, electron)]:
        with pm.Model() as model:
            q = pimc.RingPolymer(
                "q",
                lambda r, e=energy, a=length: e * morse_oh.potential(r / a),
                n_beads=8,
                temperature=300,
                units=units,
                mass=1728 * mass,
                action="suzuki_chin",
            )
            pimc.KineticEnergy("K", q, estimator="primitive")
        logp, kinetic = evaluator(model, [model.logp(), "K"])(beads * length)
        results.append([logp, kinetic / energy])
    np.testing.assert_allclose(*results, rtol=1e-8)


@pytest.mark.long
def test_suzuki_chin_on_a_period():
    with paper_1d.build(32, action="suzuki_chin") as model:
        pimc.TotalEnergy("E", model["q"])
    idata = sample(model, draws=10_000)
    assert_matches(idata, "A", PAPER_1D[None] - 1.02e-3, precision=0.005)
    settings = {"beta": 8, "n_beads": 32, "period": 2 * np.pi, "action": "suzuki_chin"}
    assert_matches(
        idata, "E", pimc.exact_average(paper_1d.potential, "energy", **settings), precision=0.002
    )


def test_suzuki_chin_estimators_are_fourth_order():
    """A harmonic ring is Gaussian and these estimators quadratic, so their means are traces."""
    errors = []
    for n_beads in (16, 32):
        with pm.Model() as model:
            q = pimc.RingPolymer(
                "q", harmonic.potential, beta=3, n_beads=n_beads, action="suzuki_chin"
            )
            graphs = [
                pimc.KineticEnergy("K", q),
                pimc.KineticEnergy("primitive", q, estimator="primitive"),
                pimc.PotentialEnergy("V", q),
                pimc.Observable("q2", q, lambda x: x**2),
                pimc.ImaginaryTimeCorrelation("C", q, lambda x: x)[n_beads // 4],
            ]
        gradient = evaluator(model, [model.dlogp()])
        estimates = evaluator(model, graphs)
        root = np.linalg.cholesky(np.linalg.inv([-gradient(e)[0] for e in np.eye(n_beads)]))
        constant = np.array(estimates(np.zeros(n_beads)))
        means = constant + sum(estimates(column) - constant for column in root.T)
        energy = harmonic.exact(3.0)
        errors.append(means - [*[energy / 2] * 3, energy, 0.5 / np.sinh(1.5)])
    np.testing.assert_allclose(errors[0] / errors[1], 16, rtol=0.05)


@pytest.mark.long
def test_free_molecule_whose_translation_and_rotation_are_unbound():
    """A stiff bond is an oscillator and a rotor, which at this temperature is classical."""
    with pm.Model() as model:
        bond = pimc.pair_potential(lambda r: 50 * (r - 5) ** 2)
        q = pimc.RingPolymer(
            "q",
            bond,
            beta=0.5,
            n_beads=16,
            mass=[1.25, 5],
            bead_shape=(2, 3),
            initval=[[0, 0, 0], [0, 0, 5]],
        )
        pimc.TotalEnergy("E", q)
    idata = sample(model, draws=3000)
    # The rotor's quantum and centrifugal corrections are below 0.005.
    assert_matches(idata, "E", 2.5 / 0.5 + 10 * harmonic.exact(5.0, 16), precision=0.01, bias=0.005)
    assert average(idata, "E").ess > 2000


@pytest.mark.long
def test_neon_matches_allen_and_tildesley():
    idata = sample(neon.build(8), chains=2, cores=2)
    published = {"K": (108 * 1.340, 0.324), "E": (108 * -4.261, 0.324), "Rg": (0.05181, 2e-5)}
    for name, (value, error) in published.items():
        result = average(idata, name)
        assert abs(result.mean - value) < 4 * np.hypot(result.mcse, error), result
