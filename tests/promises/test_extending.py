"""The moves, terms, forces and checks that were written from a release's manual still run."""

import re
from importlib import import_module
from pathlib import Path

from pimc_models import harmonic
from tests.support import warnings_of
from tests.test_docs import assert_printed, small, snippets  # noqa: F401


def test_the_snippets_of_release_96c3607(small, capsys):  # noqa: F811
    code = "\n".join(snippets(Path(__file__).with_name("96c3607_extending.md")))
    _, texts = warnings_of(exec, code, {"__name__": "snippets"})
    printed = capsys.readouterr().out
    exact = harmonic.exact(5.0, 32)
    assert_printed(printed, {"q2": exact, "K": exact / 2, "x2": exact})
    assert 0.3 < float(printed.split("accepted")[1].split()[0]) < 0.9
    assert sum("Fit the potential further out" in text for text in texts) == 1


def test_the_import_paths_that_it_shows():
    page = Path(__file__).with_name("96c3607_extending.md").read_text("utf-8")
    paths = set(re.findall(r"`((?:ring|forces|sampler|diagnostics|catalogue)\.[\w.]+)`", page))
    assert len(paths) > 12
    for path in paths:
        module, _, name = path.rpartition(".")
        assert hasattr(import_module(f"pimc_sampler.{module}"), name), path
