"""They tighten an average where their mean is zero, and stay out of it elsewhere."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from scipy import stats

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d, two_level, water
from tests.promises.stored_runs import trap_kinetic_energy
from tests.support import (
    DISAGREEING,
    DIVERGENT,
    PAPER_1D,
    UNADJUSTED,
    assert_matches,
    assert_within,
    average,
    expecting,
    sample,
)


def ring(potential, observable, **settings):
    with pm.Model() as model:
        pimc.Observable("A", pimc.RingPolymer("q", potential, **settings), observable)
    return model


def assert_plain(idata, name="A"):
    result = average(idata, name)
    assert (result.method, result.gain) == ("plain mean", 1.0)
    assert result.mean == pytest.approx(idata.posterior[name].values.mean())


@expecting(DISAGREEING, UNADJUSTED)
def test_the_same_from_sample_from_run_and_from_a_file(tmp_path):
    model = paper_1d.build(32)
    step = pimc.PMMLangevin(model=model)
    idata = sample(model, step, chains=2)
    tight, plain = (average(idata, "A", control_variates=x) for x in (True, False))
    assert_within(tight, PAPER_1D[32], precision=0.005)
    assert plain.mean == pytest.approx(idata.posterior["A"].values.mean())
    assert (tight.ess, tight.r_hat, tight.bead_error) == (plain.ess, plain.r_hat, plain.bead_error)
    assert tight.gain == pytest.approx((plain.mcse / tight.mcse) ** 2)
    assert "control variates gain" in str(tight) and "plain mean" in str(plain)

    idata.to_netcdf(tmp_path / "run.nc")
    lean = pimc.run(step, chains=2, random_seed=1, keep_beads=False, progressbar=False)
    for other in (az.from_netcdf(tmp_path / "run.nc"), lean):
        assert average(other, "A").mean == pytest.approx(tight.mean, rel=1e-10)
    assert average(idata.isel(draw=slice(100, None, 2)), "A").gain > 3
    assert_plain(idata.isel(draw=np.flatnonzero(idata.posterior["A"].values[0] > 0.05)))
    assert_plain(sample(model, pimc.NormalModeLangevin(step_size=0.1, n_steps=5, model=model)))


@pytest.mark.long
def test_every_column_has_mean_zero():
    """Coupled and anharmonic coordinates, of unequal masses, and then a pair of trapped atoms."""

    def potential(x):
        x = x.ravel()
        return pt.sum(x**4) / 4 + (x[0] - x[-1] - 1) ** 2 + x[0]

    for shape, start in (((2,), None), ((2, 2), [[0, 0], [1, 0]])):
        settings = {
            "beta": 2.0,
            "n_beads": 12,
            "mass": [1, 3],
            "bead_shape": shape,
            "initval": start,
        }
        idata = sample(ring(potential, lambda x: pt.sum(pt.cos(x)), **settings), draws=5000)
        names = [name for name in idata.sample_stats if "controls" in name]
        assert len(names) == 2 + len(shape)
        columns = np.concatenate([idata.sample_stats[name].values for name in names], axis=-1)
        batches = columns.reshape(200, 100, -1).mean(axis=1)
        assert np.all(abs(batches.mean(axis=0)) < 4.5 * batches.std(axis=0) / np.sqrt(200))


@pytest.mark.long
def test_vectors_levels_and_the_fourth_order_action_gain():
    for model, names in (
        (two_level.build(32), ["populations", "off_diagonal"]),
        (paper_1d.build(32, action="suzuki_chin"), ["A"]),
    ):
        idata = sample(model, chains=2)
        assert min(np.min(average(idata, name).gain) for name in names) > 3


@pytest.mark.long
def test_a_free_molecule_gains_from_its_bonds():
    idata = sample(water.build(32))
    # Two long runs of other dynamics agree on these, with these errors.
    for name, (value, error) in {
        "K": (0.01285, 1e-5),
        "V": (0.01028, 2e-5),
        "r": (1.8113, 2e-4),
    }.items():
        result = average(idata, name)
        assert abs(result.mean - value) < 4 * np.hypot(result.mcse, error)
    kinetic = average(idata, "K")
    assert 1000 * kinetic.ess * kinetic.gain / idata.sample_stats["n_steps"].sum() > 500


@pytest.mark.long
def test_many_atoms_profit_from_every_trajectory_of_a_draw_despite_a_jump():
    with pm.Model() as model:
        potential = lambda x: pt.sum(x**2 / 2 + 0.01 * (x > 0))  # noqa: E731
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=1, bead_shape=(20, 3))
        pimc.PotentialEnergy("V", q)
    idata = sample(model)
    assert_matches(idata, "V", 60 * (0.5 + 0.01 / (1 + np.exp(0.01))), precision=0.01)
    assert average(idata, "V").gain > 1.5


HAZARDS = {
    "jump": (lambda x: x**2 / 2 + 0.1 * (x > 0), {}, (-9, 9)),
    "wall that is a NaN": (lambda x: x**2 / 2 + pt.sqrt(x + 0.5) ** 3, {}, (-0.5, 9)),
    "period that the potential lacks": (lambda x: 0.2 * x, {"period": 4.0}, (-2, 2)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", HAZARDS)
@expecting(DIVERGENT)
def test_a_hazard_gives_the_plain_mean(name):
    potential, settings, ends = HAZARDS[name]
    idata = sample(ring(potential, lambda x: x + 3, beta=1.0, n_beads=1, **settings))
    x = np.linspace(*ends, 200_001)
    assert_matches(
        idata, "A", 3 + np.average(x, weights=np.exp(-pt.as_tensor(potential(x)).eval()))
    )
    assert_plain(idata)
    assert average(idata, "A").bead_error is None


@pytest.mark.long
def test_a_kink_is_a_jump_under_the_fourth_order_action():
    settings = {"beta": 2.0, "n_beads": 8}
    # The parabola keeps the tails light, since heavy ones would cost the gain.
    kinked = lambda x: pt.maximum(x, -3 * x) + x**2  # noqa: E731
    assert average(sample(ring(kinked, pt.square, **settings)), "A").gain > 2
    assert_plain(sample(ring(kinked, pt.square, action="suzuki_chin", **settings)))


@pytest.mark.long
def test_a_period_is_judged_again_after_set_data():
    with pm.Model() as model:
        tilt = pm.Data("tilt", 0.0)
        q = pimc.RingPolymer(
            "q", lambda x: pt.cos(x) + tilt * x, beta=1, n_beads=1, period=2 * np.pi
        )
        pimc.Observable("A", q, pt.cos)
        pimc.Observable("seamed", q, pt.square)
        step = pimc.PMMLangevin()
        idata = sample(model, step)
        x = (np.arange(100_000) + 0.5) * np.pi / 100_000
        for name, values in {"A": np.cos(x), "seamed": x**2}.items():
            assert_matches(idata, name, np.average(values, weights=np.exp(-np.cos(x))))
        assert average(idata, "A").gain > 100
        pm.set_data({"tilt": 0.01})
    assert_plain(sample(model, step))


@pytest.mark.long
def test_observables_with_kinks_and_jumps_are_right():
    with harmonic.build(32) as model:
        pimc.Observable("kinked", model["q"], abs)
        pimc.Observable("indicator", model["q"], lambda x: x > 1)
    idata = sample(model)
    spread = harmonic.exact(5.0, 32) ** 0.5
    assert_matches(idata, "kinked", spread * np.sqrt(2 / np.pi))
    assert_matches(idata, "indicator", stats.norm.sf(1 / spread))
    assert average(idata, "indicator").gain > 3


@pytest.mark.long
def test_a_coordinate_that_drifts_lends_no_powers():
    bond = lambda x: (x[0] - x[1]) ** 2 / 2  # noqa: E731
    idata = sample(ring(bond, bond, beta=2.0, n_beads=8, mass=2.0, bead_shape=(2,)), draws=5000)
    assert_matches(idata, "A", harmonic.exact(2.0, 8) / 2)


class Function:
    """The least that serves as a calculator, and far faster than ASE's base class."""

    def __init__(self, function):
        self.function = function

    def get_forces(self, atoms):
        self.energy, forces = self.function(atoms.positions)
        return forces

    def get_potential_energy(self, atoms):
        return self.energy


def trapped(function, n_beads):
    with pm.Model() as model:
        atoms = Atoms("H", calculator=Function(function))
        q = pimc.from_ase("q", atoms, temperature=600, n_beads=n_beads, surrogate=False)
        pimc.Observable("A", q, lambda x: 2.5 * pt.sum(x**2))
    return sample(model, chains=2, tune=200, draws=500)


@pytest.mark.long
def test_a_calculator_gains_only_while_its_forces_explain_its_energy():
    sound = trapped(lambda x: (2.5 * np.sum(x**2), -5 * x), 2)
    assert_matches(sound, "A", trap_kinetic_energy(2))
    assert average(sound, "A").gain > 100
    with pytest.raises(ValueError, match="forces fail to explain 10%"):
        trapped(lambda x: (2.5 * np.sum(x**2), -4.5 * x), 2)
    assert_plain(trapped(lambda x: (2.5 * np.sum(x**2) + 0.02 * (x[0, 0] > 0.1), -5 * x), 2))


@pytest.mark.long
def test_an_anharmonic_molecule_gains_through_a_calculator():
    def morse(x):
        r = np.linalg.norm(x[1] - x[0])
        decay = np.exp(-1.94 * (r - 0.74))
        pull = 2 * 4.75 * 1.94 * (1 - decay) * decay * (x[1] - x[0]) / r
        return 4.75 * (1 - decay) ** 2, np.array([pull, -pull])

    with pm.Model() as model:
        atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]], calculator=Function(morse))
        pimc.PotentialEnergy(
            "V", pimc.from_ase("q", atoms, temperature=300, n_beads=1, surrogate=False)
        )
    idata = sample(model, chains=2, tune=300)
    r = np.linspace(0.3, 1.5, 10_001)
    curve = 4.75 * (1 - np.exp(-1.94 * (r - 0.74))) ** 2
    exact = np.average(curve, weights=r**2 * np.exp(-curve / (300 * 8.617333262e-5)))
    assert_matches(idata, "V", exact, precision=0.1)
    assert average(idata, "V").gain > 3
