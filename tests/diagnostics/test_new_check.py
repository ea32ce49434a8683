"""The manual's check reaches everything that gives an average."""

import numpy as np
import pytest

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.catalogue import CHECKS, RECORDERS
from tests.runs.harness import CALL
from tests.support import complaints, warnings_of
from tests.test_docs import ROOT, snippets


@pytest.fixture
def fitted_range():
    text = snippets(ROOT / "docs/extending.md")[-1]
    scope = {"np": np}
    exec(text[: text.index("idata =")], scope)
    yield
    RECORDERS.remove(scope["Farthest"])
    CHECKS.remove(scope["FittedRange"])


@pytest.mark.long
def test_averages_the_report_and_studies_all_tell_of_it(fitted_range, tmp_path):
    model = harmonic.build(8)
    advice = "Fit the potential further out"
    idata = pimc.run(pimc.PMMLangevin(model=model), draws=300, **CALL)
    assert advice in " ".join(complaints(idata, "q2"))
    assert advice in pimc.report(idata, tmp_path / "report.html").read_text("utf-8")
    assert advice in pimc.compare(model, samplers="pmm", draws=300, tune=100)["faults"][0]
    _, texts = warnings_of(pimc.isotope_effect, model["q"], 2.0, draws=300, **CALL)
    assert sum(advice in text for text in texts) == 1
