import shutil
import sys

import pytest

from pimc_sampler._jit import caching
from tests.jit.harness import run_script
from tests.test_docs import ROOT

SCRIPT = """
import resource, sys
import numpy as np
from pimc_sampler._jit.decorators import load
from pimc_sampler.numerics import noise
if sys.argv[1:]:  # an index still fits on the disk, and code does not
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
load(noise.fill_normal)
noise.fill_normal(noise.seed_lanes(np.random.default_rng(0)), out := np.empty(32))
print(len(noise.fill_normal.stats.cache_hits), out[0])
"""


@pytest.fixture
def package(tmp_path):
    for part in ("_jit", "numerics"):
        fresh = shutil.ignore_patterns("__pycache__")
        shutil.copytree(
            ROOT / "pimc_sampler" / part, tmp_path / "pimc_sampler" / part, ignore=fresh
        )
    (tmp_path / "pimc_sampler/__init__.py").touch()
    return tmp_path / "pimc_sampler"


def hits_and_value(package, *arguments, **environment):
    environment["NUMBA_CACHE_DIR"] = ""  # beside the source, whatever the developer has chosen
    printed = run_script(SCRIPT, *arguments, cwd=package.parent, **environment).stdout
    return tuple(map(float, printed.split()))


def negate_the_waves(package):
    callee = package / "numerics/vector_math.py"
    old = "cosine = odd if"
    callee.write_text(
        callee.read_text("utf-8").replace(
            old, f"cosine = -odd if quadrant & 1 else -even  # {old}"
        ),
        "utf-8",
    )


@pytest.mark.long
@pytest.mark.both_stacks
@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on a file's size.")
def test_an_edit_to_a_callee_is_noticed_even_if_the_disk_then_fills(package):
    _, value = hits_and_value(package)
    assert hits_and_value(package) == (1, value)
    negate_the_waves(package)
    assert hits_and_value(package, "full") == (0, -value)
    assert hits_and_value(package) == (0, -value)
    assert hits_and_value(package, NUMBA_CPU_NAME="generic") == (0, pytest.approx(-value))
    assert len(list(package.rglob("*fill_normal*.1.nbc"))) == 3


def test_a_key_covers_what_a_file_imports_at_any_depth_and_nothing_else(package, monkeypatch):
    def key():
        caching.source_key.cache_clear()
        return caching.source_key(str(package / "kernel.py"))

    monkeypatch.setattr(caching, "_ROOT", package)
    (package / "kernel.py").write_text("from pimc_sampler.numerics import (\n    noise as n,\n)\n")
    first = key()
    (package / "numerics/correlation.py").write_text("")
    assert key() == first
    negate_the_waves(package)
    assert key() != first
