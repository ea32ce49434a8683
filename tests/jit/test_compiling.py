import os
import subprocess
import sys

import pytest

from tests.test_docs import ROOT

SCRIPT = """
import sys
from pimc_sampler.kernels import compiling, wells
compiling.available_cores = lambda: 2
sys.executable = sys.argv[1] or sys.executable
with compiling.compiling() as queue:
    queue.add(wells.nearest_wells)
    for helper in queue._helpers:  # in place of a model that is slow to compile
        helper.stdin.close()
        helper.wait()
print(len(wells.nearest_wells.stats.cache_hits), len(wells.nearest_wells.overloads))
"""


@pytest.mark.long
@pytest.mark.both_stacks
@pytest.mark.parametrize(("python", "hits"), [("", "1"), ("/no/such/python", "0")])
def test_a_helper_fills_the_cache_and_is_not_needed(tmp_path, python, hits):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", SCRIPT, python]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)

    first = run()
    second = run()
    assert first.stdout.split() == [hits, "1"] and first.stderr.count("Compiling") == 1
    assert second.stdout.split() == ["1", "1"] and "Compiling" not in second.stderr
