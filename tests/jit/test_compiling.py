import pytest

from tests.jit.harness import empty_caches, run_script

pytestmark = [pytest.mark.long, pytest.mark.both_stacks]

SCRIPT = """
import sys
from pimc_sampler._jit import compiling
from pimc_sampler.numerics.noise import fill_normal
compiling.cpu_count = lambda: 2
sys.executable = sys.argv[1] or sys.executable
with compiling.compiling() as queue:
    queue.add(fill_normal)
    for helper in queue._helpers:  # in place of a model that is slow to compile
        helper.stdin.close()
        helper.wait()
print(len(fill_normal.stats.cache_hits), len(fill_normal.signatures))
"""


@pytest.mark.parametrize(("python", "hits"), [("", "1"), ("/no/such/python", "0")])
def test_a_helper_fills_the_cache_and_is_not_needed(tmp_path, python, hits):
    first, second = (run_script(SCRIPT, python, NUMBA_CACHE_DIR=tmp_path) for _ in range(2))
    assert first.stdout.split() == [hits, "1"] and first.stderr.count("Compiling") == 1
    assert second.stdout.split() == ["1", "1"] and "Compiling" not in second.stderr


MATRIX = """
import numpy as np, pymc as pm, pytensor.tensor as pt, pimc_sampler as pimc
H = np.eye(48) + 0.01
with pm.Model():
    pimc.RingPolymer("q", lambda d: pt.dot(d, H) @ d / 2, beta=1.0, n_beads=4, bead_shape=(48,))
    step = pimc.PMMLangevin()
idata = pimc.run(step, draws=5, tune=20, chains=1, random_seed=1, progressbar=False)
print(idata.posterior["q"].values.sum())
"""


def test_a_product_with_a_matrix_compiles_on_an_empty_cache_as_on_a_full_one(tmp_path):
    flags = empty_caches(tmp_path)["PYTENSOR_FLAGS"]
    first, second = (run_script(MATRIX, PYTENSOR_FLAGS=flags) for _ in range(2))
    assert "cannot compile" not in first.stderr + second.stderr
    assert first.stdout == second.stdout
    assert (first.stderr.count("Compiling"), second.stderr.count("Compiling")) == (1, 0)
