"""Whatever is split off, and however badly, the averages are the exact ones."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_models import liquid_water
from pimc_sampler.methods.multiple_time_steps.integrator import Trajectory
from pimc_sampler.methods.multiple_time_steps.tuning import SplitTuning
from pimc_sampler.methods.surrogates.model import Kind
from pimc_sampler.springs import Springs
from pimc_sampler.steps import assembly
from tests.multiple_time_steps import systems
from tests.multiple_time_steps.systems import Crystal, OneAtATime, chosen, kinetic_energy
from tests.support import DISAGREEING, assert_matches, average, expecting, sample


def briefly(model, step=None, **options):
    return sample(model, step, **{"chains": 2, "tune": 100, "draws": 400} | options)


def assert_crystal(idata, n_beads=8):
    for name in "KV":
        assert_matches(idata, name, kinetic_energy(Crystal().squares(), n_beads), precision=0.012)


@pytest.fixture(autouse=True)
def no_cheap_runs(monkeypatch):
    """They would take over from the trajectories that are tested here."""
    monkeypatch.setattr(assembly, "_surrogates", lambda *_: (None, None))


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_fitted_surrogate_is_exact_and_spares_most_forces(tmp_path):
    crystal = Crystal()
    idata = briefly(crystal.model(), draws=500)
    assert_crystal(idata)
    split = chosen(idata)
    assert (
        split.source == Kind.SPLINES
        and split.n_inner
        and split.n_contracted == 1
        and split.forces < 4
    )
    pimc.report(idata, tmp_path / "report.html")
    assert "fitted in warm-up" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_the_count_of_gradients_is_that_of_the_beads_that_were_calculated():
    crystal = Crystal()
    step = pimc.PMMLangevin(model=(model := crystal.model()))
    point = model.initial_point()
    step.begin_chain(np.random.default_rng(1))
    counts = []
    for _ in range(50):
        point, (stats,) = step.step(point)
        counts.append([stats["n_steps"], crystal.n_beads_seen / 8])
    reported, seen = np.transpose(counts[20:])
    assert reported[1:].sum() == pytest.approx(seen[-1] - seen[0], abs=1)


@pytest.mark.long
@pytest.mark.both_stacks
def test_a_graphs_own_terms_are_cheap_and_its_sums_are_contracted():
    model, squares = systems.trapped_atoms()
    idata = briefly(model, tune=200, draws=1000)
    assert_matches(idata, "K", kinetic_energy(squares, 16, 1.0, 1.0), precision=0.005)
    assert chosen(idata).source == Kind.OWN_TERMS and chosen(idata).n_contracted == 1


@pytest.mark.long
@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(Trajectory(1.7, 3, 8, 0, 0.9), marks=pytest.mark.exhaustive),
        pytest.param(Trajectory(2.2, 2, 8, 1, 0.5), marks=pytest.mark.exhaustive),
        Trajectory(1.5, 3, 3, 1, 0.9),
        pytest.param(Trajectory(0.8, 3, 1, 2, 0.5), marks=pytest.mark.exhaustive),
        Trajectory(1.0, 3, 5, 0, 0.9),
    ],
    ids=str,
)
def test_every_kind_of_trajectory_is_exact_with_long_steps_and_a_wrong_surrogate(plan, monkeypatch):
    monkeypatch.setattr(SplitTuning, "long", lambda self: plan)
    idata = briefly(Crystal().model(surrogate=OneAtATime(Crystal(), 0.6)), tune=60, draws=800)
    assert_crystal(idata)
    assert idata.sample_stats["energy_error"].std() > 0.2  # so the test has work to do


@pytest.mark.long
@pytest.mark.parametrize(("factor", "is_used"), [(0.8, True), (-1.0, False), (np.nan, False)])
@pytest.mark.exhaustive
def test_a_surrogate_that_is_wrong_on_purpose_changes_only_the_speed(factor, is_used):
    """With a poor surrogate, 100 draws of warm-up can leave the outer step too long."""
    idata = briefly(Crystal().model(surrogate=OneAtATime(Crystal(), factor)), tune=200)
    assert_crystal(idata)
    assert chosen(idata).source == Kind.GIVEN and bool(chosen(idata).n_inner) == is_used


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_fit_can_be_forbidden():
    idata = briefly(Crystal().model(surrogate=False), draws=1500)
    assert_crystal(idata)
    assert chosen(idata).source == Kind.NONE and not chosen(idata).n_inner


@pytest.mark.long
def test_where_nothing_can_be_fitted_the_true_forces_act_on_all_beads():
    """Random couplings between all coordinates are no function of the distances between atoms."""
    crystal = Crystal()
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(96, 96)))[0]
    crystal.hessian = axes * np.geomspace(3, 100, 96) @ axes.T
    crystal.atoms.positions *= 3
    crystal.atoms.cell *= 3
    idata = briefly(crystal.model())
    assert_matches(idata, "K", kinetic_energy(crystal.squares(), 8), precision=0.01)
    assert chosen(idata).n_contracted == 8 and not chosen(idata).n_inner


@pytest.mark.long
@pytest.mark.exhaustive
def test_workers_and_an_executor_draw_what_one_process_does():
    options = {"tune": 40, "draws": 10}
    alone = briefly(Crystal().model(calculator=OneAtATime(Crystal())), **options)
    others = [briefly(Crystal().model(calculator=OneAtATime(Crystal())), cores=2, **options)]
    with ThreadPoolExecutor(2) as pool:
        model = Crystal().model(calculator=OneAtATime(Crystal()), executor=pool)
        others.append(briefly(model, **options))
    assert chosen(alone).n_inner
    for idata in others:
        np.testing.assert_array_equal(idata.posterior["q"], alone.posterior["q"])


@pytest.mark.long
@pytest.mark.exhaustive
@expecting(DISAGREEING)
def test_an_isotope_effect():
    crystal = Crystal()
    masses = crystal.atoms.get_masses() * np.where(np.arange(32) % 4 == 1, 2.0, 1.0)
    springs = Springs(8, systems.BETA, systems.HBAR, np.ones(())).eigenvalues[1:]
    light, heavy = (np.log(springs + crystal.squares(x)).sum() / 2 for x in (None, masses))
    model = crystal.model()
    effect = pimc.isotope_effect(
        model["q"], masses, draws=300, tune=80, chains=2, cores=1, random_seed=1, progressbar=False
    )
    assert abs(effect.reduced - (light - heavy)) < 4 * effect.error < 0.1 * effect.reduced


@pytest.mark.long
@pytest.mark.parametrize("barostat", ["isotropic", "flexible"])
@pytest.mark.exhaustive
def test_at_constant_pressure_it_agrees_with_the_plain_chain(barostat):
    atoms, pressure = systems.morse_solid()
    settings = {"batch": systems.morse_forces, "pressure": pressure, "barostat": barostat}
    with systems.model_of(atoms, 4, **settings) as model:
        pimc.Volume("volume", model["q"])
    split = briefly(model, tune=200, draws=600, cores=2)
    plain = briefly(model, pimc.PMMLangevin(n_steps=6, model=model), tune=300, draws=1200, cores=2)
    assert chosen(split).n_inner and chosen(split).n_contracted == 1
    for name in ("K", "V", "volume"):
        one = average(split, name)
        two = average(plain, name)
        assert abs(one.mean - two.mean) < 4 * np.hypot(one.mcse, two.mcse) < 0.05 * abs(two.mean)


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_shared_proton_gets_its_share_and_crosses_more_often_for_each_force():
    system = systems.SharedProton()
    rates = []
    for n_steps, draws in ((None, 4500), (4, 1500)):
        step = pimc.PMMLangevin(n_steps=n_steps, model=(model := system.model(16)))
        idata = briefly(model, step, tune=300, draws=draws, cores=2)
        if n_steps is None:  # the plain chain crosses too seldom for a share
            assert_matches(idata, "right", system.exact_share(16), precision=0.2)
        shares = idata.posterior["right"].values.ravel()
        sides = shares[abs(shares - 0.5) > 0.3] > 0.5
        rates.append(np.count_nonzero(np.diff(sides)) / idata.sample_stats["n_steps"].values.sum())
    assert rates[0] > rates[1] > 0


@pytest.mark.long
@pytest.mark.exhaustive
def test_liquid_water_has_the_plain_chains_energies_and_density():
    """It is hot, so that the plain chain mixes too."""
    model = liquid_water.build(16, 32, 450, 2000 * liquid_water.BAR)
    results = []
    for n_steps, draws in ((None, 3000), (16, 8000)):
        step = pimc.PMMLangevin(n_steps=n_steps, model=model)
        idata = pimc.run(
            step,
            tune=draws // 4,
            draws=draws,
            chains=2,
            random_seed=1,
            keep_beads=False,
            progressbar=False,
        )
        results.append([average(idata, name) for name in ("K", "V", "volume")])
        assert n_steps or chosen(idata).n_contracted < 16
    for one, two, precision in zip(*results, (0.002, 0.03, 0.01), strict=True):
        error = np.hypot(one.mcse, two.mcse)
        assert abs(one.mean - two.mean) < 4 * error and error < precision * abs(two.mean), (
            one,
            two,
        )
