"""What each home-made piece of the compiler saves. One that saves under a fifth is to go."""

import os
import subprocess
import sys
import tempfile
import time

from examples.pages import table

_FIRST_DRAW = """
pimc.run(pimc.PMMLangevin(model=pimc_models.two_level.build(64)), draws=1, tune=1, chains=1)
"""
_DRAWS = """
chain = costs.warmed_chain(pimc_models.paper_1d.build(1024), 20)
print(costs.fastest(lambda: chain.advance(0.2, 6, 1000))[0])
"""
# Each piece, what it is, and the work for whose sake it was written.
PIECES = {
    "pipelines": (
        "optimising a kernel once, in its caller",
        "a first start on one core, two levels",
    ),
    "names": ("calling a kernel by name from a model", "a new model's start, two levels"),
    "helpers": ("compiling on spare cores", "a first start, two levels"),
    "vector_math": ("vectorised sin, cos, exp and log", "a draw, 1D, N = 1024"),
}


def _run(script: str, without: str, kernels: str, graphs: str) -> tuple[float, str]:
    """In a new Python, with those folders as its caches: the seconds, and what it printed."""
    environment = os.environ | {
        "PIMC_SAMPLER_WITHOUT": without,
        "NUMBA_CACHE_DIR": kernels,
        "PYTENSOR_FLAGS": f"base_compiledir={graphs}",
    }
    command = [sys.executable, "-c", f"import pimc_models, pimc_sampler as pimc\n{script}"]
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, check=True, capture_output=True, text=True)
    return time.perf_counter() - start, done.stdout


def _seconds(work: str, without: str) -> float:
    with tempfile.TemporaryDirectory() as kernels, tempfile.TemporaryDirectory() as graphs:
        if work.startswith("a draw"):
            script = "from examples.benchmarks import costs" + _DRAWS
            _run(script, without, kernels, graphs)  # a compiler leaves the C library's heap changed
            return float(_run(script, without, kernels, graphs)[1].split()[-1])
        without += " helpers" * ("one core" in work)
        if work.startswith("a new model"):
            _run(_FIRST_DRAW, without, kernels, kernels)
        return _run(_FIRST_DRAW, without, kernels, graphs)[0]


def savings(pieces: list[str]) -> str:
    rows = []
    for piece in pieces:
        what, work = PIECES[piece]
        with_it, without = (_seconds(work, x) for x in ("", piece))
        rows.append([f"`{piece}`", what, work, f"{1 - with_it / without:.0%}"])
    return table(["piece", "what it is", "work", "time saved"], rows)
