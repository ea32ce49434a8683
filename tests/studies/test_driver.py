"""What the driver does for every study: its result, its checks, and its count of calls."""

import re
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.constraints import FixAtoms

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler import catalogue
from pimc_sampler.diagnostics.check import Check, Finding
from tests.barriers.harness import itself, ring
from tests.forces.test_calculators import Trap, trap
from tests.promises.stored_runs import correlation, limit, rate, rates_ratio, spectrum, splitting
from tests.splittings.test_splittings import Umbrella
from tests.support import FEW_BEADS, expecting, warnings_of

CALL = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def oscillator(n_beads=32):
    return harmonic.build(n_beads)["q"]


def profile(**call):
    return pimc.free_energy_profile(oscillator(), itself, interval=(-1, 1), **call)


STUDIES = {
    "converge": partial(limit, error=2e-3),
    "ladder": partial(pimc.extrapolate_beads, harmonic.build, "q2", n_beads=(32, 64, 128)),
    "isotopes": lambda **call: pimc.isotope_effect(oscillator(), 2.0, **call),
    "quantum": lambda **call: pimc.quantum_free_energy(oscillator(), **call),
    "profile": profile,
    "rate": partial(rate, error=0.3),
    "ratio": partial(rates_ratio, error=0.4),
    "splitting": partial(splitting, error=0.2),
    "correlation": partial(correlation, error=0.2),
    "spectrum": partial(spectrum, error=0.3),
}


class Objection(Check):
    @classmethod
    def about_run(cls, trace):
        return [Finding("The user's own check objects. Mend that.")]


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_a_check_is_asked_and_its_warning_stays_with_the_result(name, tmp_path):
    catalogue.CHECKS.append(Objection)
    try:
        result, texts = warnings_of(STUDIES[name], checkpoint=tmp_path / "study", **CALL)
        again, repeated = warnings_of(STUDIES[name], checkpoint=tmp_path / "study", **CALL)
    finally:
        catalogue.CHECKS.remove(Objection)
    assert sum("own check objects" in x for x in texts) == 1
    assert list(result.warnings) == texts == repeated and result.reached is False
    assert "own check objects." in str(result) and "Mend" not in str(result)
    assert np.shape(result.error) == np.shape(result.mean) and result.unit is None
    assert again.calls == result.calls > 0
    page = pimc.report(result, tmp_path / "page.html").read_text("utf-8")
    assert "own check objects" in page and "one time step" in page


def umbrella(calculator, n_beads=8, temperature=600):
    atoms = Atoms("H2", [[0, 0, 0], [1.2, 0.9, 1.2]], masses=[2.49] * 2, constraint=FixAtoms([0]))
    with pm.Model() as model:
        settings = {"temperature": temperature, "n_beads": n_beads, "surrogate": False}
        pimc.KineticEnergy("K", pimc.from_ase("q", atoms, batch=calculator, **settings))
    return model


def along(x):
    return (x[1] - 1) @ Umbrella.axis


def barrier(study, *mass):
    return lambda build, **call: study(build()["q"], along, *mass, interval=(-0.5, 0.5), **call)


def inverted(x):
    return [[0.0], [2.0]] - x


ON_A_CALCULATOR = {
    "converge": lambda build, **call: pimc.converge(build, "K", error=1e-5, **call),
    "ladder": lambda build, **call: pimc.extrapolate_beads(build, "K", n_beads=(4, 8, 16), **call),
    "isotopes": lambda build, **call: pimc.isotope_effect(build()["q"], [2.49, 5.0], **call),
    "profile": barrier(partial(pimc.free_energy_profile, error=1e-4)),
    "rate": barrier(pimc.reaction_rate),
    "ratio": barrier(pimc.kinetic_isotope_effect, [2.49, 5.0]),
    "splitting": lambda build, **call: pimc.tunnelling_splitting(
        build(128, 50)["q"], inverted, **call
    ),
    "spectrum": lambda build, **call: pimc.vibrational_spectrum(
        build()["q"], resolution=50, **call
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ON_A_CALCULATOR)
def test_max_calls_holds_and_each_call_counts_over_all_jobs(name, tmp_path):
    calculator = Umbrella()
    built = []

    def build(*settings):
        before = calculator.n_calls
        model = umbrella(calculator, *settings)
        built.append(calculator.n_calls - before)
        return model

    total = 0
    for most in (300, 15_000):
        before = calculator.n_calls
        built.clear()
        options = {"max_calls": most, "checkpoint": tmp_path, **CALL}
        result, texts = warnings_of(ON_A_CALCULATOR[name], build, **options)
        # A study that builds its own rings also pays for that.
        made = calculator.n_calls - before - (name not in ("converge", "ladder")) * sum(built)
        total += made
        assert made <= most and result.calls == total
        assert not result.reached and "max_calls" in texts[0]


@pytest.mark.long
@pytest.mark.parametrize("where", ["processes", "threads"])
def test_max_calls_holds_for_chains_that_run_side_by_side(where):
    with ThreadPoolExecutor(2) as executor:
        options = {"cores": 2} if where == "processes" else {"executor": executor}
        result, _ = warnings_of(limit, error=1e-6, max_calls=300_000, **CALL | options)
    assert 250_000 < result.calls <= 300_000 < result.calls_left and not result.reached


@pytest.mark.long
def test_the_forecast_of_calls_is_what_the_rest_takes(tmp_path):
    build = partial(harmonic.build, beta=2.0)
    call = partial(pimc.isotope_effect, build(32)["q"], 2.0, draws=4000, checkpoint=tmp_path)
    first, texts = warnings_of(call, max_calls=600_000, **CALL)
    rest = call(**CALL)
    assert "more calls" in texts[0] and rest.reached and rest.calls_left == 0
    assert rest.calls - first.calls == pytest.approx(first.calls_left, rel=0.5)


@pytest.mark.in_numpy
def test_a_run_keeps_its_draws_at_max_calls_and_resumes_to_the_same(tmp_path):
    calculator = Trap()
    step = pimc.PMMLangevin(model=trap(calculator))
    run = partial(pimc.run, step, tune=30, draws=100, **CALL)
    with pytest.raises(ValueError, match="max_calls=20 has ended the run before its first draw"):
        run(max_calls=20)
    before = calculator.n_calls
    whole = run()
    needed = calculator.n_calls - before
    most = needed * 3 // 4
    with pytest.warns(UserWarning, match="more calls") as caught:
        part = run(max_calls=most, checkpoint=tmp_path)
    assert calculator.n_calls - before - needed <= most
    assert 0 < part.posterior.sizes["draw"] < 100
    forecast = re.search(r"needs about (\S+) more", str(caught[0].message))[1]
    assert float(forecast.replace(",", "")) == pytest.approx(needed - most, rel=0.5)
    np.testing.assert_array_equal(run(checkpoint=tmp_path).posterior["q"], whole.posterior["q"])


@pytest.mark.parametrize("most", [0, -5, 2.5, "many", True])
def test_a_max_calls_that_is_no_count_is_refused(most):
    with pytest.raises((TypeError, ValueError), match="max_calls="):
        limit(error=1.0, max_calls=most, **CALL)


@pytest.mark.long
@expecting(FEW_BEADS)
def test_a_study_uses_the_ring_as_it_was_built():
    """The functions of rings that are built in a loop share its variable."""
    rings = []
    for stiffness in (1.0, 9.0):
        rings.append(ring(lambda x: stiffness * x**2 / 2, 16))  # noqa: B023
    stiffness = None  # so a further call of the potential would fail
    for q, frequency in zip(rings, (1.0, 3.0), strict=True):
        effect = pimc.isotope_effect(q, 2.0, error=2e-3, **CALL)
        eigenvalues = (32 * np.sin(np.pi * np.arange(16) / 16)) ** 2
        ratios = (eigenvalues + frequency**2) / (eigenvalues + frequency**2 / 2)
        assert abs(effect.mean - np.log(ratios).sum() / 2) <= 4 * effect.error + 1e-9
        assert effect.error <= 2e-3
        found = pimc.free_energy_profile(q, itself, interval=(-0.5, 0.5), **CALL)
        rise = found.difference(0.0, 0.5)
        assert abs(rise.mean - frequency**2 / 8) < 4 * rise.error + 2e-3


@pytest.mark.long
def test_an_isotope_effect_goes_on_to_its_error_or_stops_at_its_budget():
    q = ring(lambda x: 4 * (x**2 - 1) ** 2, 64, beta=2.0, initval=1.0)
    rough = pimc.isotope_effect(q, 2.0, error=1e-2, **CALL)
    fine = pimc.isotope_effect(q, 2.0, error=rough.error / 3, **CALL)
    assert rough.reached and fine.reached and fine.error <= rough.error / 3 <= 1e-2 / 3
    assert abs(fine.mean - rough.mean) < 4 * rough.error and fine.calls > rough.calls
    late, texts = warnings_of(pimc.isotope_effect, q, 2.0, error=1e-3, budget=1e-9, **CALL)
    assert not late.reached and np.isnan(late.mean) and "budget has ended" in texts[0]
