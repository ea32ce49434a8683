import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.constraints import FixAtoms

import pimc_sampler as pimc
from pimc_models import harmonic, morse_oh, water
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.anharmonicity import anharmonic_error
from pimc_sampler.ring.paths import economised
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.units import UNIT_SYSTEMS
from tests.forces.test_calculators import Trap
from tests.multiple_time_steps.systems import Crystal, kinetic_energy
from tests.support import assert_matches, assert_within, average, complaints, sample, warnings_of

# βħω is 16. Trotter's springs need 80 beads to come within 0.5%.
BETA = 16.0
EXACT = 0.5 / np.tanh(8.0)
QUICK = {"random_seed": 1, "progressbar": False, "chains": 2, "cores": 1}


def oscillator(n_beads, max_frequency=1.1, beta=BETA, **options):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: x**2 / 2,
            beta=beta,
            n_beads=n_beads,
            max_frequency=max_frequency,
            **options,
        )
        pimc.TotalEnergy("E", q)
    return model


def energy_of(model, frequency=1.0):
    springs = ring_of(model["q"]).springs
    return np.sum(frequency**2 / (springs.eigenvalues + frequency**2)) / springs.beta


def limit_of(q):
    ring = ring_of(q)
    return ring.path.max_frequency / (ring.units.wavenumber if ring.units else 1.0)


@pytest.mark.parametrize("beta", [4.0, 16.0, 50.0])
def test_under_half_of_trotters_beads_serve_every_oscillator_up_to_the_limit(beta):
    n_beads = round(2 * beta)
    assert harmonic.exact(beta, 2 * n_beads) < 0.995 * 0.5 / np.tanh(beta / 2)
    model = oscillator(n_beads, 1.0, beta)
    for frequency in np.linspace(0.05, 1.0, 20):
        exact = 0.5 * frequency / np.tanh(beta * frequency / 2)
        assert energy_of(model, frequency) == pytest.approx(exact, rel=0.005)


def test_many_beads_are_exact_beyond_the_limit_too_and_one_is_classical():
    assert energy_of(oscillator(512, 0.1)) == pytest.approx(EXACT, rel=2e-4)
    assert energy_of(oscillator(1)) == 1 / BETA


@pytest.mark.long
def test_every_energy_and_the_heat_capacity():
    with oscillator(12, 1.1, 4.0) as model:
        q = model["q"]
        pimc.TotalEnergy("primitive", q, estimator="primitive")
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
    idata = sample(model, draws=5000)
    exact = 0.5 / np.tanh(2.0)
    assert energy_of(model) == pytest.approx(exact, rel=1e-3)
    for name, share in {"E": 1, "primitive": 1, "K": 0.5, "V": 0.5}.items():
        assert_matches(idata, name, share * energy_of(model))
    for name in ("E", "primitive"):
        heat, texts = warnings_of(pimc.heat_capacity, idata, name)
        assert_within(heat, (2 / np.sinh(2.0)) ** 2, precision=0.4, bias=1e-3)
        assert not texts
    assert average(idata, "E").bead_error is None


@pytest.mark.long
def test_too_low_a_limit_and_too_few_beads_are_warned_about():
    low, few, enough = (sample(oscillator(*x)) for x in ((24, 0.5), (10, 1.1), (24, 1.1)))
    assert any("only up to max_frequency=0.5" in text for text in complaints(low, "E"))
    assert any("too few beads" in text for text in complaints(few, "E"))
    assert not complaints(enough, "E")
    assert any('max_frequency="auto"' in x for x in complaints(sample(oscillator(16, None)), "E"))
    heat, texts = warnings_of(pimc.heat_capacity, sample(oscillator(20), draws=20_000))
    assert heat.mean > 4 * heat.mcse and any("too few beads" in text for text in texts)


def test_auto_finds_the_highest_frequency_in_each_system_of_units():
    assert limit_of(oscillator(8, "auto", mass=0.25)["q"]) == pytest.approx(2.2)
    with pm.Model():
        settings = {"temperature": 300, "n_beads": 8, "max_frequency": "auto"}
        molecule = pimc.RingPolymer(
            "molecule",
            water.potential,
            units="atomic",
            mass=water.MASSES,
            bead_shape=(3, 3),
            initval=water.SHAPE,
            **settings,
        )
        atoms = Atoms("CuH", [[3, 0, 0], [0, 0, 0]], constraint=FixAtoms([0]))
        trapped = pimc.from_ase("trapped", atoms, calculator=Trap(), **settings)
        free = pimc.RingPolymer("free", lambda x: 0 * x, beta=2.0, n_beads=8, max_frequency="auto")
    assert limit_of(molecule) == pytest.approx(1.1 * 3920, rel=0.02)
    assert limit_of(trapped) == pytest.approx(1.1 * 521.47 * np.sqrt(5 / 1.008), rel=0.04)
    assert limit_of(free) == pytest.approx(0.55)


@pytest.mark.parametrize(
    "options",
    [
        {"max_frequency": -1.0},
        {"max_frequency": np.inf},
        {"max_frequency": "high"},
        {"n_beads": 1024},
        {"action": "suzuki_chin"},
        {"bounds": (-1, 1)},
        {"period": 6.0, "winding": True},
    ],
    ids=str,
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match="max_frequency"):
        oscillator(**{"n_beads": 8} | options)


def test_what_has_no_right_estimator_is_refused():
    with oscillator(8) as model:
        for attempt in (
            lambda: pimc.MomentumDistribution("n", model["q"]),
            lambda: pimc.ImaginaryTimeCorrelation("c", model["q"], lambda x: x),
            lambda: pimc.StagingLangevin(step_size=0.1),
            lambda: pimc.RingPolymer(
                "b",
                lambda x: x @ x,
                beta=1.0,
                n_beads=8,
                bead_shape=(2,),
                statistics="bose",
                max_frequency=2.0,
            ),
        ):
            with pytest.raises(ValueError, match="max_frequency"):
                attempt()
    with pytest.raises(ValueError, match="max_frequency"):
        pimc.extrapolate_beads(oscillator, "E")


@pytest.mark.long
def test_an_isotope_effect():
    model = oscillator(32)
    effect = pimc.isotope_effect(model["q"], 2.0, draws=2000, **QUICK)
    exact = np.log(np.sinh(8.0) / np.sinh(8 / np.sqrt(2)))
    assert abs(effect.mean - exact) < 4 * effect.error + 1e-3 * exact < 0.01 * exact


def hydroxyl(n_beads):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            morse_oh.potential,
            n_beads=n_beads,
            temperature=300,
            units="atomic",
            mass=morse_oh.MASS_OH,
            initval=morse_oh.BOND_LENGTH,
            max_frequency="auto",
        )
        pimc.TotalEnergy("E", q)
    return model


@pytest.mark.long
@pytest.mark.both_stacks
def test_hydroxyl_with_32_beads_where_trotter_needs_90():
    result = average(sample(hydroxyl(32), draws=5000), "E")
    assert abs(result.mean / 0.00841906 - 1) + 2 * result.mcse / result.mean < 0.005


@pytest.mark.long
def test_converge():
    result = pimc.converge(hydroxyl, "E", error=1e-5, **QUICK)
    assert result.reached and abs(result.mean - 0.00841906) < 4 * result.error
    assert result.n_beads <= 128


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_water_molecule_with_32_beads_where_trotters_64_fall_short():
    def energy(n_beads, **options):
        with pm.Model() as model:
            q = pimc.RingPolymer(
                "q",
                water.potential,
                n_beads=n_beads,
                temperature=300,
                units="atomic",
                mass=water.MASSES,
                bead_shape=(3, 3),
                initval=water.SHAPE,
                **options,
            )
            pimc.TotalEnergy("E", q)
        return average(sample(model, draws=10_000), "E")

    few = energy(32, max_frequency="auto")
    many = energy(256)
    limit = many.mean - many.bead_error
    error = np.hypot(few.mcse, many.mcse)
    assert abs(few.mean - limit) + 2 * error < 0.005 * limit
    assert -many.bead_error * (256 / 64) ** 2 > 0.005 * limit  # what Trotter's 64 would miss


@pytest.mark.long
@pytest.mark.parametrize("n_beads", [16, 32, 64])
def test_what_an_anharmonic_well_leaves_is_measured(n_beads):
    with pm.Model() as model:
        settings = {"temperature": 10, "units": "ase", "mass": 2.016, "max_frequency": "auto"}
        potential = lambda x: 0.04 * (1 - np.exp(-1.4 * x)) ** 2  # noqa: E731
        pimc.TotalEnergy("E", pimc.RingPolymer("q", potential, n_beads=n_beads, **settings))
    idata = sample(model, draws=3000)
    missed = 1 - average(idata, "E").mean / 0.008508
    assert 0.7 < anharmonic_error(Trace(idata), "q") / missed < 2
    assert any("anharmonic" in text for text in complaints(idata, "E")) or missed < 0.005


@pytest.mark.long
def test_a_crystal_is_not_told_of_a_frequency_that_it_lacks():
    top = 1492 * UNIT_SYSTEMS["ase"].wavenumber
    crystal = Crystal(1.5 * top**2 / Crystal().squares().max())
    model = crystal.model(12, max_frequency="auto", surrogate=False)
    idata = sample(model, chains=2, draws=200, tune=100)
    assert not [text for text in complaints(idata, "K") if "The ring" in text]
    assert_matches(idata, "K", kinetic_energy(crystal.squares(), 4096), bias=0.01)


def test_a_run_goes_on_where_the_fit_ends_a_hair_away(tmp_path, monkeypatch):
    def run(draws, stiffness=1.0):
        with pm.Model():
            q = pimc.RingPolymer(
                "q", lambda x: stiffness * x**2, beta=4.0, n_beads=12, max_frequency=1.5
            )
            pimc.Observable("q2", q, lambda x: x**2)
            return pimc.run(pimc.PMMLangevin(), draws=draws, tune=50, checkpoint=tmp_path, **QUICK)

    first = run(5).posterior["q2"].values
    fitted = economised._fitted
    monkeypatch.setattr(economised, "_fitted", lambda *x: fitted(*x) * (1 + 1e-6))
    np.testing.assert_array_equal(run(10).posterior["q2"].values[:, :5], first)
    with pytest.raises(pimc.CheckpointError, match="another model"):
        run(10, stiffness=1.001)
