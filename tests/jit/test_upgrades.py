"""The package outlives the private names of numba, PyMC and PyTensor, and numba itself."""

import re
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from llvmlite import binding
from numba.core.codegen import CPUCodeLibrary
from numba.core.registry import cpu_target

from pimc_sampler._jit import internals
from tests.jit.harness import empty_caches, run_script


def test_the_private_names_are_there_and_pass_their_trial():
    assert internals.NOTICE is None
    internals.linkage.pass_a_trial()


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (CPUCodeLibrary, "_optimize_final_module"),
        (next(x for x in cpu_target.options.__mro__ if "_nrt" in vars(x)), "_nrt"),
        (binding, "create_pass_builder"),
    ],
)
def test_a_missing_name_is_noticed(owner, name, monkeypatch):
    monkeypatch.delattr(owner, name)
    linkage, notice = internals._find_linkage()
    assert linkage is None and name in notice and "stock numba takes over" in notice


def test_a_later_numba_on_which_the_trial_fails_is_not_trusted(monkeypatch):
    monkeypatch.setattr(internals, "_LAST_TESTED", (0, 0))
    monkeypatch.setattr(internals.linkage, "by_name", lambda kernel: None)
    assert internals._find_linkage()[0] is None


# Between them they use the FFT, jumps, rays, vectorised functions and a kernel inside a graph.
DRAWS = """
import sys, numpy as np, pymc as pm, pimc_sampler as pimc
from pimc_models import paper_1d
for _ in range(2):
    step = pimc.PMMLangevin(model=paper_1d.build(36))
idata = pimc.run(step, draws=40, tune=60, chains=1, random_seed=1, progressbar=False)
found = [idata.posterior["q"], idata.sample_stats["q_pimc_controls_waves"]]
if "ewald" in sys.argv:
    import pytensor, pytensor.tensor as pt
    x = pt.tensor(shape=(4, 3))
    energy = pimc.ewald([1, -1, 1, -1], box=3.0, units=None)(x)
    with_slope = pytensor.function([x], [energy, pt.grad(energy, x)])
    found += with_slope(np.sin(np.arange(12.0)).reshape(4, 3))
np.save(sys.argv[1], np.concatenate(found, axis=None))
"""


def draws_with(path, *arguments, **environment):
    """The numbers, and what was printed about numba."""
    printed = run_script(DRAWS, path, *arguments, **environment).stderr
    return np.load(path), [x for x in printed.splitlines() if "Warning" in x and "numba" in x]


@pytest.mark.long
@pytest.mark.both_stacks
def test_without_numbas_private_names_stock_numba_gives_the_same_draws(tmp_path):
    private = r"_optimize_final_module|_optimize_functions|_final_module|_shared_module|_cache_file"
    left_out = shutil.ignore_patterns("tests", "__pycache__")
    shutil.copytree(Path(numba.__file__).parent, tmp_path / "numba", ignore=left_out)
    for path in tmp_path.glob("numba/core/*.py"):
        path.write_text(re.sub(rf"\b({private})\b", r"\1_", path.read_text("utf-8")), "utf-8")
    for libraries in Path(numba.__file__).parent.parent.glob("numba.libs"):
        (tmp_path / libraries.name).symlink_to(libraries)
    usual, silence = draws_with(tmp_path / "usual.npy")
    stock, (notice,) = draws_with(
        tmp_path / "stock.npy", PYTHONPATH=tmp_path, **empty_caches(tmp_path / "caches")
    )
    assert not silence and "stock numba takes over" in notice
    np.testing.assert_allclose(stock, usual, rtol=1e-6, atol=1e-9)


@pytest.mark.long
@pytest.mark.both_stacks
def test_with_numba_switched_off_it_gives_the_same_draws(tmp_path):
    slow, printed = draws_with(tmp_path / "slow.npy", "ewald", NUMBA_DISABLE_JIT=1)
    assert not printed
    np.testing.assert_allclose(slow, draws_with(tmp_path / "fast.npy", "ewald")[0], 1e-5, 1e-6)
