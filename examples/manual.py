"""Run the manual's snippets, and write what each prints into the text block that follows it.

`python -m examples.manual rings wells` does those pages, and without names it does all.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pymc as pm

import pimc_sampler as pimc
from examples.pages import DOCS

_SNIPPET = re.compile(r"```python\n(.*?)```(\n\n```text\n.*?```)?", re.DOTALL)
SAMPLERS = (
    "run",
    "converge",
    "extrapolate_beads",
    "isotope_effect",
    "free_energy_profile",
    "reaction_rate",
    "kinetic_isotope_effect",
    "tunnelling_splitting",
    "time_correlation",
    "vibrational_spectrum",
    "diffusion_constant",
)


def _with_output(snippet: re.Match, scope: dict) -> str:
    def show(message: Warning, category: type, *_: object) -> None:
        if category is pimc.AccuracyWarning:
            print(textwrap.fill(f"AccuracyWarning: {message}", 96, subsequent_indent="  "))

    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.showwarning = show
        exec(snippet[1], scope)
    return f"```python\n{snippet[1]}```" + f"\n\n```text\n{output.getvalue()}```" * bool(snippet[2])


def refresh(page: Path) -> None:
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        for owner, name in [(pm, "sample"), *((pimc, x) for x in SAMPLERS)]:
            seeded = partial(getattr(owner, name), random_seed=1, progressbar=False)
            stack.enter_context(mock.patch.object(owner, name, seeded))
        scope = {"__name__": "snippets"}
        made = [_with_output(x, scope) for x in _SNIPPET.finditer(page.read_text("utf-8"))]
    # The prose may have been edited meanwhile.
    page.write_text(_SNIPPET.sub(lambda _: made.pop(0), page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for path in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        if path.stem in sys.argv[1:] or (not sys.argv[1:] and "```text" in path.read_text("utf-8")):
            refresh(path)
