import re

import arviz as az
import matplotlib.pyplot as plt
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic, paper_1d
from pimc_sampler.analysis.printing import with_error
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.averages import averaged
from pimc_sampler.diagnostics.masses import Masses
from pimc_sampler.reporting.verdict import verdict
from tests.support import sample

NAME = "<script>$\\x$ & _é"


@pytest.fixture(scope="module")
def idata():
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: pt.sum(x**2) / 200,
            temperature=300,
            units="ase",
            mass=1.0,
            n_beads=8,
            bead_shape=(10, 3),
        )
        pimc.Observable(NAME, q, lambda x: x**2)
        pimc.KineticEnergy("K", q)
    return sample(model, chains=2)


@pytest.mark.long
def test_report_of_a_reloaded_trace(idata, tmp_path):
    idata.to_netcdf(tmp_path / "run.nc")
    page = pimc.report(az.from_netcdf(tmp_path / "run.nc"), tmp_path / "r.html").read_text("utf-8")
    kinetic = pimc.thermal_average(idata, "K")
    assert f"{with_error(kinetic.mean, kinetic.mcse)} eV" in page
    assert f"{kinetic.bead_error:+.2g}" in page and "control variates, gain" in page
    assert "Do not trust" not in page
    assert "<script" not in page and "&lt;script&gt;" in page
    assert "could not be drawn" not in page
    assert re.findall(r'src="(.{14})', page) == ["data:image/png"] * 7
    assert not plt.get_fignums()


def test_the_verdict_says_which_error_rules():
    def judged(n_beads, **options):
        trace = Trace(sample(paper_1d.build(n_beads), chains=2, **options))
        return verdict(trace, [averaged(trace, "A")])

    headline, sound, notes = judged(128, draws=3000)
    assert not sound and "bead error rules" in headline and "Trust" not in headline
    assert re.search(
        r"bead error of 'A' is [\d.]+ times its error bar. n_beads=(256|512) ", notes[0]
    )
    headline, sound, notes = judged(1024)
    assert sound and headline.startswith("Trust") and "sampling error rules" in notes[0]


def test_runs_side_by_side_with_their_verdicts(tmp_path):
    model = harmonic.build(8)
    runs = {
        "<b>NUTS": sample(model, pm.NUTS(model=model), chains=2, draws=200, tune=200),
        "Lang": pimc.run(
            pimc.Langevin(step_size=0.1, model=model), cores=1, random_seed=1, keep_beads=False
        ),
    }
    page = pimc.report(runs, tmp_path / "r.html").read_text("utf-8")
    assert page.count("Do not trust") == page.count("too few beads") == 2
    assert page.count("time-step bias") == 1
    assert "&lt;b&gt;NUTS" in page
    assert "could not be drawn" not in page


@pytest.mark.long
@pytest.mark.both_stacks
def test_plots_on_their_own_keep_names_as_text(idata, tmp_path):
    figure = pimc.plot_running_average(idata, [NAME])
    figure.savefig(tmp_path / "plot.png")
    assert figure.axes[0].get_title() == NAME + "[0, 0]"
    plt.close(figure)
    with pytest.raises(ValueError, match="kind"):
        pimc.plot_diagnostics(idata, "pie")
    with pytest.raises(ValueError, match="path"):
        pimc.report(idata, tmp_path / "missing" / "r.html")


@pytest.mark.long
def test_the_masses_are_listed(idata):
    (row,) = Masses.table(Trace(idata)).rows
    assert row[:3] == ["q", "1 amu", 10]
