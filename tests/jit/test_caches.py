import shutil
import subprocess
import sys

from tests.test_docs import ROOT

SCRIPT = """
import numpy as np
from pimc_sampler.kernels import noise
out = np.empty(32)
noise.fill_normal(noise.seed_lanes(np.random.default_rng(0)), out)
print(len(noise.fill_normal.stats.cache_hits), out[0])
"""


def test_an_edit_to_a_file_that_a_kernel_calls_into_is_noticed(tmp_path):
    package = tmp_path / "pimc_sampler"
    fresh = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pimc_sampler/kernels", package / "kernels", ignore=fresh)
    (package / "__init__.py").touch()

    def hits_and_value():
        command = [sys.executable, "-c", SCRIPT]
        printed = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
        return tuple(map(float, printed.split()))

    _, value = hits_and_value()
    assert hits_and_value() == (1, value)
    callee = package / "kernels/vector_math.py"
    source = callee.read_text("utf-8")
    callee.write_text(
        source.replace("cosine = odd if", "odd, even = -odd, -even\n    cosine = odd if"), "utf-8"
    )
    assert hits_and_value() == (0, -value)
