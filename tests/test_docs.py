"""Every snippet and example runs, at a small size."""

import importlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pimc_sampler as pimc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore::pimc_sampler.AccuracyWarning")


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.fixture
def small(monkeypatch, tmp_path):
    sample = pm.sample

    def briefly(draws=1000, **options):
        return sample(min(draws, 40), **options | {"tune": 40, "compute_convergence_checks": False})

    monkeypatch.setattr(pm, "sample", briefly)
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_snippets_run_and_print_numbers(page, small, capsys):
    exec(compile("\n".join(snippets(page)), page.name, "exec"), {"__name__": "snippets"})
    assert re.search(r"\d\]? ± \[?\d", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("quickstart", {}),
        ("nonadiabatic", {}),
        ("isotope_effect", {}),
        ("liquid_neon", {"n_cells": 2}),
        ("ase_molecule", {}),
    ],
)
def test_examples_run_and_print_numbers(name, options, small, capsys):
    importlib.import_module(f"examples.{name}").main(draws=20, **options)
    assert re.search(r"\d ± \d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in pimc.__all__ if f"`{name}" not in reference] == []


@pytest.mark.long
def test_paper_script(tmp_path, monkeypatch):
    from examples.paper import reproduce

    monkeypatch.chdir(tmp_path)
    reproduce.main(scale=0.02)
    assert "unstable" in (tmp_path / "output/paper/step_sizes.md").read_text("utf-8")
    assert len(list(tmp_path.glob("output/paper/*.png"))) == 6


@pytest.mark.long
def test_benchmark_script(tmp_path, monkeypatch):
    from examples.benchmarks import measure

    monkeypatch.chdir(tmp_path)
    measure.main([part for part in measure.PARTS if part not in ("2D", "two-level")], quick=True)
    assert len(list(tmp_path.glob("output/bench-quick/*.md"))) == 11
