"""Every snippet and example runs, at a small size, and prints the right numbers."""

import importlib
import inspect
import json
import re
import warnings
from functools import partial
from pathlib import Path

import ase.io
import ase.units
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.emt import EMT

import pimc_sampler as pimc
from examples.manual import SAMPLERS
from pimc_models import harmonic
from tests.support import FEW_BEADS, FEW_SAMPLES, PAPER_1D, TWO_LEVEL, UNADJUSTED, expecting

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

OH = {"E": 0.008413735, "K": 0.004158500, "r": 1.8623295}
# The averages that each prints first under these names: exact values, for its number of beads.
PRINTED = {
    "README.md": {"A": PAPER_1D[128]},
    "barriers.md": {"ΔF": 0.009467},
    "calculators.md": {"K": 0.080539},  # from the partial waves of EMT's curve
    "materials.md": {"P": 1.0},
    "converge.md": {"A": PAPER_1D[None]},
    "diagnostics.md": {"A": PAPER_1D[None]},
    "dynamics.md": {"A": PAPER_1D[128], "x2": 0.6499840},
    "errors.md": {"A": PAPER_1D[128]},
    "extending.md": {"q2": harmonic.exact(5.0, 32), "K": harmonic.exact(5.0, 32) / 2},
    "identical.md": {"E": 0.00058010},
    "inference.md": {"k": 4.0},
    "isotopes.md": {"reduced": 1.1680816 - np.log(2) / 2},
    "momentum.md": {"n": 0.4582138},
    "levels.md": {
        "coherence": TWO_LEVEL["off_diagonal"][32],
        "diagonal": TWO_LEVEL["diagonal"][32],
        "populations": TWO_LEVEL["population"][32],
    },
    "long_runs.md": {"A": PAPER_1D[128]},
    "molecules.md": {"E": OH["E"]},
    "openmm.md": {"K": 35.599},  # ± 0.010, from a long run on the same potential in PyTensor
    "real_time.md": {"C": 0.1047},
    "splittings.md": {"Δ": 6.2010e-6},
    "studies.md": {"A": PAPER_1D[None]},
    "rings.md": {"x2": harmonic.exact(5.0, 64)},
    "speed.md": {"E": 0.0083971},  # ± 1e-7, from a long run
    "wells.md": {"x": -0.4594667, "height": -0.3165, "x2": 0.1344, "E": 1.6716e-5},
    "quickstart": {"A": PAPER_1D[128]},
    "nonadiabatic": {"off_diagonal": TWO_LEVEL["off_diagonal"][32], "r2": 2.3002241},
    "isotope_effect": OH,
}
# What a page shows on purpose, or gets because its runs are cut short here.
_WARNED = {
    "dynamics.md": [UNADJUSTED],
    "extending.md": ["A bead reached"],
    "levels.md": [UNADJUSTED, FEW_SAMPLES],
    "momentum.md": [".* rests on a few draws"],
    "studies.md": [".* cannot reach"],
    "wells.md": ["Paths that wind"],
}
_MARKS = {"README.md": [], "materials.md": [pytest.mark.long, pytest.mark.exhaustive]}

pytestmark = expecting(FEW_BEADS)


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.fixture
def small(monkeypatch, tmp_path):
    sample = pm.sample

    def briefly(draws=1000, **options):
        small = {"tune": 200, "random_seed": 1, "compute_convergence_checks": False}
        return sample(min(draws, 400), **options | small)

    monkeypatch.setattr(pm, "sample", briefly)
    for name in SAMPLERS:
        monkeypatch.setattr(pimc, name, partial(getattr(pimc, name), random_seed=1))
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def printed(text, name):
    """The first mean and error under that name, or their first entries."""
    found = re.search(rf"\b{name}(?:\[.*?\])? += ([-+.\de]+) ± ([-+.\de]+)", text)
    return float(found[1]), float(found[2])


def assert_printed(text, expected):
    for name, exact in expected.items():
        mean, error = printed(text, name)
        assert abs(mean - exact) <= 4 * error <= 0.25 * abs(exact), (name, mean, error)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=_MARKS.get(page.name, pytest.mark.long))
        for page in PAGES
        if snippets(page) and not page.name.endswith("tutorial.md")
    ],
)
def test_snippets(page, small, capsys):
    for start in _WARNED.get(page.name, ()):
        warnings.filterwarnings("ignore", start)
    exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": "snippets"})
    assert_printed(capsys.readouterr().out, PRINTED[page.name])


@pytest.mark.long
def test_tutorial(small, capsys):
    cells = json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    exec(compile(code, "tutorial", "exec"), scope := {"__name__": "tutorial"})
    assert abs(scope["limit"].mean - scope["exact"]) < 4 * scope["limit"].error < 0.01


@pytest.mark.long
@pytest.mark.exhaustive
def test_chemistry_tutorial(small):
    """Anharmonicity and rotation move water's values by a few percent from the harmonic ones."""
    from ase.optimize import BFGS
    from ase.vibrations import Vibrations

    code = "\n".join(snippets(ROOT / "docs/chemistry_tutorial.md"))
    exec(compile(code, "tutorial", "exec"), scope := {"__name__": "tutorial"})
    atoms = scope["atoms"].copy()
    kT = 600 * ase.units.kB
    atoms.calc = scope["xtb"]()
    BFGS(atoms, logfile=None).run(1e-3)
    (vibrations := Vibrations(atoms)).run()
    light = vibrations.get_vibrations()
    u, v = (
        x.get_energies()[-3:].real / (2 * kT)
        for x in (light, light.with_new_masses(scope["masses"]))
    )
    kinetic = scope["kinetic"]
    effect = scope["effect"]
    harmonic_kinetic = kT * (3 + np.sum(u / np.tanh(u)) / 2)
    assert abs(kinetic.mean - harmonic_kinetic) < 4 * kinetic.error + 0.03 * harmonic_kinetic
    reduced = np.sum(np.log(v / u * np.sinh(u) / np.sinh(v)))
    assert abs(effect.reduced - effect.bead_error - reduced) < 4 * effect.error + 0.05 * reduced


@pytest.mark.long
@pytest.mark.exhaustive
def test_barrier_tutorial(small):
    """A prototype that shared no code with this package gave 3.38(5) kT."""
    code = "\n".join(snippets(ROOT / "docs/barrier_tutorial.md"))
    exec(compile(code, "tutorial", "exec"), scope := {"__name__": "tutorial"})
    barrier = scope["barrier"]
    kT = scope["profile"].kT
    assert abs(barrier.mean / kT - 3.38) < 4 * np.hypot(barrier.error / kT, 0.05) < 0.5


def output_of(example, capsys, **options):
    importlib.import_module(f"examples.{example}").main(**options)
    return capsys.readouterr().out


@pytest.mark.parametrize("example", [name for name in PRINTED if not name.endswith(".md")])
@pytest.mark.long
def test_examples(example, small, capsys):
    assert_printed(output_of(example, capsys, draws=400), PRINTED[example])


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_example_of_a_fit(small, capsys):
    text = output_of("fit_potential", capsys, draws=200)
    assert_printed(text, {"length": 0.970, "steepness": 2.19})


@pytest.mark.long
def test_double_well_example(small, capsys):
    text = output_of("double_well", capsys, draws=2000, temperatures=[75])
    assert_printed(text, {"upper": float(text.split("exact ")[1])})
    assert Path("double_well.png").exists()


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_examples_of_isotopes_and_bosons(small, capsys):
    text = output_of("hydrogen_exchange", capsys, temperatures=[300])
    assert_printed(text, {"constant": 3.264})
    text = output_of("bosons", capsys, draws=2000, temperatures=[2.0])
    assert_printed(text, {"E": float(text.split("exact ")[1])})


@pytest.mark.long
@pytest.mark.exhaustive
def test_neon_example(small, capsys):
    """At the published size, since chains of 32 atoms drift slowly between two values of K."""
    mean, error = printed(output_of("liquid_neon", capsys), "K per atom")
    assert abs(mean - 1.340) < 4 * np.hypot(error, 0.003) < 0.02


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_examples_of_water(small, capsys):
    """Classically K is 3kT/2. In the quantum limit hydrogen's is about four times that."""
    quantum, classical = output_of(
        "liquid_water", capsys, draws=150, n_molecules=32, n_beads=8
    ).split("classical:")
    assert printed(classical, "K of H")[0] == pytest.approx(38.5195, rel=1e-5)
    assert 2.5 < printed(quantum, "K of H")[0] / 38.5195 < 4
    assert 0.9 < printed(quantum, "density")[0] < 1.15 and Path("liquid_water.png").exists()
    text = output_of("openmm_water", capsys, draws=20, n_molecules=16, n_beads=1)
    assert printed(text, "K")[0] == pytest.approx(48 * 1.5 * 298 * 8.314463e-3, rel=1e-4)


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_crystal_example(small, capsys):
    """The lighter isotope has the wider lattice, and the classical crystal the narrowest."""
    lines = output_of("neon_crystal", capsys, draws=200, temperatures=[12]).splitlines()
    classical, light, heavy = (printed(line, "a") for line in lines if " a = " in line)
    for wider, narrower in ((light, heavy), (heavy, classical)):
        assert wider[0] - narrower[0] > 4 * np.hypot(wider[1], narrower[1])
    assert Path("neon_crystal.png").exists()


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_examples_of_barriers(small, capsys):
    """Quantum nuclei lower a barrier, and light ones most."""
    lines = output_of("malonaldehyde", capsys, n_beads=8).splitlines()
    classical, heavy, light = (printed(line, "ΔF") for line in lines if "ΔF" in line)
    for higher, lower in ((classical, heavy), (heavy, light)):
        assert higher[0] - lower[0] > 4 * np.hypot(higher[1], lower[1])
    lines = output_of("hydrogen_hopping", capsys, temperatures=[60]).splitlines()
    classical, quantum = (printed(line, "k")[0] for line in lines if " k = " in line)
    assert quantum > 3 * classical
    assert Path("malonaldehyde.png").exists() and Path("hydrogen_hopping.png").exists()


@pytest.mark.long
@pytest.mark.exhaustive
def test_the_infrared_example(small, capsys):
    """Both spectra have water's bend, which GFN2-xTB puts at 1539/cm."""
    for text in output_of("infrared", capsys, n_beads=4, error=0.3).split("quantum"):
        assert any(abs(float(x) - 1539) < 150 for x in re.findall(r"at (\S+) 1/cm", text))
    assert Path("infrared.png").exists()


@pytest.mark.long
@pytest.mark.exhaustive
def test_surface_example(small, capsys):
    text = output_of("hydrogen_on_copper", capsys, draws=30, n_beads=4)
    mean, error = printed(text, "K of H")
    assert 0.0388 < mean + 4 * error < 0.15 and "[0. 0. 0. 0.]" in text


@pytest.mark.long
def test_ase_example(small, capsys):
    """Five classical degrees of freedom, and an oscillator of EMT's frequency."""
    mean, error = printed(output_of("ase_molecule", capsys, draws=100), "K")
    curve = [
        Atoms("Cu2", [[0, 0, 0], [0, 0, r]], calculator=EMT()).get_potential_energy()
        for r in np.linspace(2.1, 2.24, 15)
    ]
    well = np.polynomial.Polynomial.fit(np.linspace(2.1, 2.24, 15), curve, 4)
    bottom = min(well.deriv().roots(), key=lambda r: abs(r - 2.17)).real
    quantum = 0.06465415 * np.sqrt(well.deriv(2)(bottom) / (63.546 / 2))
    kT = 100 * 8.617333e-5
    exact = 2.5 * kT + quantum * harmonic.exact(quantum / kT, 16) / 2
    # Anharmonicity and the rotor's quantum correction are below 0.3% here.
    assert abs(mean - exact) < 4 * error + 0.003 * exact < 0.1 * exact
    assert len(ase.io.read("ring.extxyz", ":")) == 16


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


@pytest.mark.parametrize("name", pimc.__all__)
def test_docstrings_give_arguments_and_results(name):
    public = getattr(pimc, name)
    text = inspect.getdoc(public)
    is_class = isinstance(public, type)
    if not (is_class and issubclass(public, Exception)):
        listed = re.findall(r"^([\w*, ]+)\n    \S", text, re.MULTILINE)
        assert set(inspect.signature(public).parameters) <= set(
            re.findall(r"\w+", " ".join(listed))
        )
    assert text and (is_class or "Returns\n---" in text)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in pimc.__all__ if f"`{name}" not in reference] == []


@pytest.mark.long
@pytest.mark.exhaustive
def test_paper_script(tmp_path, monkeypatch):
    from examples.paper import reproduce

    monkeypatch.chdir(tmp_path)
    reproduce.main(scale=0.02)
    assert "unstable" in (tmp_path / "output/paper/step_sizes.md").read_text("utf-8")
    assert len(list(tmp_path.glob("output/paper/*.png"))) == 6


@pytest.mark.long
@pytest.mark.exhaustive
def test_benchmark_script(tmp_path, monkeypatch):
    from examples.benchmarks import measure

    monkeypatch.chdir(tmp_path)
    measure.main(
        [part for part in measure.PARTS if part not in ("2D", "two-level", "converge")], quick=True
    )
    assert len(list(tmp_path.glob("output/bench-quick/*.md"))) == 40


def test_the_benchmarks_find_the_private_names_that_they_import():
    assert "watch" in importlib.import_module("examples.benchmarks.measure").PARTS
