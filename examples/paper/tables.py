"""The paper's tables. Each cell holds ours, and then the paper's in brackets."""

from fractions import Fraction

from examples.pages import table
from examples.paper import published
from examples.paper.simulations import Result

STEP_HEADER = ["dynamics", "N", *(f"Δt = {Fraction(step)}" for step in published.STEP_SIZES)]


def _cell(result: Result | None, name: str, exact: float, theirs: float | None) -> str:
    printed = "NaN" if theirs is None else f"{1000 * theirs:.1f}"
    if result is None:
        return f"unstable [{printed}]"
    average = result.averages[name]
    error = f"{1000 * abs(average.mean - exact):.1f} ± {1000 * average.mcse:.1f}"
    return f"{error}{' †' if result.adrift else ''} [{printed}]"


def step_size_table(results: dict, theirs: dict, name: str, exact: float) -> str:
    """`results` is keyed by dynamics, beads and step size. Errors are in units of 1e-3."""
    rows = []
    for row, errors in theirs.items():
        pairs = zip(published.STEP_SIZES, errors, strict=True)
        rows.append([*row, *(_cell(results[*row, step], name, exact, x) for step, x in pairs)])
    return table(STEP_HEADER, rows)


def interval_table(results: dict, exact: dict) -> str:
    rows = []
    for (system, dynamics, n_beads), theirs in published.INTERVALS.items():
        average = results[system, dynamics, n_beads].averages["A"]
        error = abs(average.mean - exact[system, "A"])
        ours = (error, 1.96 * average.mcse, error**2 + average.mcse**2)
        cells = (
            f"{scale * a:.2f} [{scale * b:.2f}]"
            for a, b, scale in zip(ours, theirs, (1e3, 1e3, 1e6), strict=True)
        )
        rows.append([system[-2:].upper(), dynamics, n_beads, *cells])
    return table(["system", "dynamics", "N", "error / 1e-3", "95% C.I. / 1e-3", "MSE / 1e-6"], rows)
