"""A move, a source of forces and a check that were written from a release's manual still run."""

from pathlib import Path

from pimc_models import harmonic
from tests.support import warnings_of
from tests.test_docs import assert_printed, small, snippets  # noqa: F401


def test_the_snippets_of_release_1a2b4eb(small, capsys):  # noqa: F811
    code = "\n".join(snippets(Path(__file__).with_name("1a2b4eb_extending.md")))
    _, texts = warnings_of(exec, code, {"__name__": "snippets"})
    printed = capsys.readouterr().out
    exact = harmonic.exact(5.0, 32)
    assert_printed(printed, {"q2": exact, "x2": exact})
    assert 0.3 < float(printed.split("accepted")[1].split()[0]) < 0.9
    assert sum("Fit the potential further out" in text for text in texts) == 1
