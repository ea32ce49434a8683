"""The README's example, outside the checkout, in a fresh environment."""

import re
import subprocess
import sys

import pytest

from tests.test_docs import ROOT, snippets


@pytest.mark.long
@pytest.mark.both_stacks
def test_from_a_wheel_and_from_a_git_url(tmp_path):
    def call(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True
        ).stdout

    call(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
    call(sys.executable, "-m", "venv", "fresh")
    python = tmp_path / "fresh/bin/python"
    (tmp_path / "example.py").write_text("import pimc_models\n" + snippets(ROOT / "README.md")[0])
    for source in (next(tmp_path.glob("*.whl")), f"git+{ROOT.as_uri()}"):
        call(python, "-m", "pip", "install", "--quiet", source)
        mean, error = re.search(r"A = (\S+) ± ([\d.]+)", call(python, "example.py")).groups()
        assert abs(float(mean) - 0.0980393) < 5 * float(error)  # the example has no seed
        assert "the bead error rules" in (tmp_path / "report.html").read_text("utf-8")
        call(python, "-m", "pip", "uninstall", "--yes", "pimc-sampler")
