"""Features that are smooth on paper, and too thin for the draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from scipy import special

import pimc_sampler as pimc
from pimc_models import paper_2d
from pimc_sampler.diagnostics.rare_regions.recorder import LineRecorder
from pimc_sampler.diagnostics.scan import Scope, scan
from pimc_sampler.diagnostics.thin_features import ThinFeatures
from tests.diagnostics.test_control_variates import Function, assert_plain, ring
from tests.support import average, sample, warnings_of


def runs_of(model, step, count, **options):
    idata = sample(model, step, chains=2 * count, **options)
    return [idata.isel(chain=[2 * run, 2 * run + 1]) for run in range(count)]


@pytest.fixture(scope="module")
def stepped():
    with pm.Model() as model:
        height, place, width = (pm.Data(name, 1.0) for name in ("height", "place", "width"))
        potential = lambda x: x**2 / 2 + height * pt.sigmoid((x - place) / width)  # noqa: E731
        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=8)
        pimc.Observable("A", q, lambda x: x)
        pimc.KineticEnergy("K", q)
        return model, pimc.PMMLangevin()


@pytest.mark.long
@pytest.mark.parametrize(
    ("height", "place", "width", "exact"),
    [(20.0, 3.0, 0.01, -0.01528), (20.0, 3.0, 0.05, -0.01804), (0.1, 0.0, 1e-5, -0.03836)],
)
def test_a_thin_wall_or_ledge_gives_the_right_mean(stepped, height, place, width, exact):
    pm.set_data({"height": height, "place": place, "width": width}, model=stepped[0])
    for idata in runs_of(*stepped, 4):
        result, texts = warnings_of(pimc.thermal_average, idata, "A")
        assert abs(result.mean - exact) < 4 * result.mcse < 0.1 and not texts
        assert result.bead_error is None


@pytest.mark.long
def test_the_kinetic_energy_holds_at_a_thin_wall(stepped):
    def log_z(mass):
        x = np.linspace(-6, 1, 1400, endpoint=False) + 0.0025
        links = np.sqrt(mass) * np.exp(
            -4 * mass * (x - x[:, None]) ** 2 - (x**2 + x[:, None] ** 2) / 32
        )
        return np.log(np.sum(np.linalg.eigvalsh(links) ** 8))

    exact = (log_z(1.001) - log_z(0.999)) / 0.002
    pm.set_data({"height": 20.0, "place": 1.0, "width": 1e-4}, model=stepped[0])
    for idata in runs_of(*stepped, 4, draws=10_000):
        result = warnings_of(pimc.thermal_average, idata, "K")[0]
        assert abs(result.mean - exact) < 4 * result.mcse < 0.15


def test_a_thick_wall_keeps_its_gain(stepped):
    pm.set_data({"height": 20.0, "place": 4.5, "width": 0.4}, model=stepped[0])
    potential = lambda x: x**2 / 2 + 20 * pt.sigmoid((x - 4.5) / 0.4)  # noqa: E731
    exact = pimc.exact_average(potential, lambda x: x, beta=1.0, n_beads=8, interval=(-8, 8))
    result = average(runs_of(*stepped, 1)[0], "A")
    assert abs(result.mean - exact) < 4 * result.mcse and result.gain > 30


@pytest.mark.long
def test_a_smooth_surface_with_many_inflections_shows_no_step():
    idata = sample(paper_2d.build(128), chains=40, tune=300, draws=5)
    assert not idata.sample_stats["q_pimc_scan"].values[..., 0].any()


def test_a_thin_ledge_in_another_term_of_the_model_is_found():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: x**2 / 2, beta=1.0, n_beads=8)
        pm.Potential("ledge", -0.1 * pt.sigmoid(q / 1e-5).mean())
        pimc.Observable("A", q, lambda x: x)
    assert_plain(sample(model, chains=2))


@pytest.mark.long
def test_a_calculators_thin_wall_is_found_for_a_tenth_more_calls(monkeypatch):
    calls = []

    def walled(x):
        calls.append(1)
        step = special.expit((np.linalg.norm(x) - 0.42) / 1e-4)
        return 2.5 * np.sum(x**2) + step, -5 * x - step * (1 - step) / 1e-4 * x / 0.42

    def trace_and_calls():
        with pm.Model() as model:
            atoms = Atoms("H", calculator=Function(walled))
            q = pimc.from_ase("q", atoms, temperature=600, n_beads=4, surrogate=False)
            pimc.Observable("A", q, lambda x: pt.sum(x**2))
        calls.clear()
        return sample(model, chains=2, tune=400, draws=400), len(calls)

    idata, count = trace_and_calls()
    assert_plain(idata)
    for recorder in (ThinFeatures, LineRecorder):
        monkeypatch.setattr(recorder, "suits", lambda setup: False)
    assert count < 1.11 * trace_and_calls()[1]


CURVES = {
    "oscillator": (lambda x: x**2 / 2, False),
    "double well": (lambda x: 3 * (x**2 - 1) ** 2, False),
    "kink": (lambda x: x**2 / 2 + 3 * abs(x - 0.7), False),
    "steep core": (lambda x: x**2 / 2 + np.exp(np.minimum(20 * (x - 2), 500)), False),
    "far wall": (lambda x: x**2 / 2 + 30 * special.expit((x - 4.5) / 1e-3), True),
    "low ledge": (lambda x: x**2 / 2 + 1e-3 * special.expit((x - 1) / 1e-5), True),
    "narrow dip": (lambda x: x**2 / 2 - 5 * np.exp(-(((x - 3) / 0.02) ** 2) / 2), True),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_scan_tells_steps_from_kinks_and_steep_slopes(name):
    curve, has_step = CURVES[name]
    origins = np.linspace(-1, 1, 8)

    def on_lines(lines, places):
        x = origins[lines] + places
        return curve(x), (curve(x + 1e-7) - curve(x - 1e-7)) / 2e-7

    found = scan(on_lines, np.ones(8), np.full(8, 0.3), 8, Scope(1e3, 25.0, 1e-6, 14), 0.0)
    assert (found.steps > 0) == has_step


@pytest.mark.long
def test_a_narrow_observable_beside_a_steep_ramp():
    """Its fit leans on nearly equal fields, whose difference lives on the ramp."""

    def potential(x):
        return x**2 / 2 + 0.08 * pt.softplus((x - 2.6) / 0.002)

    def peak(x):
        return pt.exp(-(((x - 0.5) / 0.03) ** 2) / 2)

    x = np.linspace(-7, 4, 2201)
    half = np.exp(-(x**2 / 2 + 0.08 * np.logaddexp(0, (x - 2.6) / 0.002)) / 16)
    links = np.linalg.matrix_power(half[:, None] * np.exp(-4 * (x[:, None] - x) ** 2) * half, 4)
    exact = np.average(np.exp(-(((x - 0.5) / 0.03) ** 2) / 2), weights=np.sum(links**2, axis=1))
    for idata in runs_of(ring(potential, peak, beta=1.0, n_beads=8), None, 40):
        result = average(idata, "A")
        assert abs(result.mean - exact) < 4.5 * result.mcse
