"""Redo the numerical section of Lu, Lu and Zhou: `make paper`, or `make paper ARGS=--quick`."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed
from itertools import product
from pathlib import Path
from typing import Any

from rich.progress import track

from examples.pages import DOCS, publish
from examples.paper import figures, published, tables
from examples.paper.simulations import Simulation, exact_value, simulate

OBSERVABLES = [
    ("paper_2d", "A"),
    ("paper_1d", "A"),
    ("two_level", "diagonal"),
    ("two_level", "off_diagonal"),
]


def simulations(scale: float) -> dict[str, list[Simulation]]:
    """`scale` multiplies the paper's simulation times."""
    pairs = list(product(("paper_1d", "paper_2d"), ("pLang", "pmmLang")))
    short = 10_000 * scale
    long = 40_000 * scale
    traced = [(*pair, n, 1 / 50, short / 2, 1, 0.2) for pair, n in product(pairs, (64, 128))]
    traced += [
        ("paper_1d", dynamics, n, 1 / 256, short / 8, 1, 1 / 32)
        for dynamics, n in product(("staging", "optimal staging"), (64, 128))
    ]
    return {
        "two_level": [
            Simulation("two_level", *row, step, short)
            for row, step in product(published.ERRORS_TWO_LEVEL["diagonal"], published.STEP_SIZES)
        ],
        "by_step": [
            Simulation(*pair, 128, 1 / k, long, 4, 0.5) for pair, k in product(pairs, (2, 4, 8, 16))
        ],
        "by_beads": [
            Simulation(*pair, n, 1 / 50, short, 4, 0.5) for pair, n in product(pairs, (32, 64, 128))
        ],
        "one_level": [
            Simulation("paper_1d", *row, step, short)
            for row, step in product(published.ERRORS_1D, published.STEP_SIZES)
        ],
        "traced": [
            Simulation(*arguments)._replace(wants_autocorrelation=True) for arguments in traced
        ],
    }


def main(scale: float = 1.0, update_docs: bool = False) -> None:
    groups = simulations(scale)
    folder = Path("output/paper")
    folder.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers fill the cores
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        jobs: dict[Any, Any] = {key: pool.submit(exact_value, *key) for key in OBSERVABLES}
        jobs |= {task: pool.submit(simulate, task) for group in groups.values() for task in group}
        for job in track(as_completed(jobs.values()), "Simulating", len(jobs)):
            job.result()
    exact = {key: jobs[key].result() for key in OBSERVABLES}
    runs = {name: {task: jobs[task].result() for task in group} for name, group in groups.items()}

    def by_cell(group: str) -> dict:
        return {task[1:4]: result for task, result in runs[group].items()}

    texts = {
        "step_sizes": tables.step_size_table(
            by_cell("one_level"), published.ERRORS_1D, "A", exact["paper_1d", "A"]
        ),
        "intervals": tables.interval_table({t[:3]: r for t, r in runs["by_beads"].items()}, exact),
    }
    for name, theirs in published.ERRORS_TWO_LEVEL.items():
        texts[name] = tables.step_size_table(
            by_cell("two_level"), theirs, name, exact["two_level", name]
        )
    publish(texts, folder, "paper.md" if update_docs else None)

    drawn = {
        "potentials": figures.potentials(),
        "frequencies": figures.frequencies(),
        "running_averages": figures.running_averages(runs["by_step"], exact["paper_1d", "A"]),
        "mse_by_step": figures.squared_errors(runs["by_step"], exact, by_beads=False),
        "mse_by_beads": figures.squared_errors(runs["by_beads"], exact, by_beads=True),
        "autocorrelation": figures.autocorrelations(runs["traced"]),
    }
    for name, figure in drawn.items():
        figure.savefig((DOCS / "figures" if update_docs else folder) / f"{name}.png", dpi=90)
    print(f"\nWritten to {DOCS if update_docs else folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true", help="a twentieth of the paper's times")
    choice.add_argument(
        "--update-docs", action="store_true", help="rewrite docs/paper.md's results"
    )
    arguments = parser.parse_args()
    main(0.05 if arguments.quick else 1.0, arguments.update_docs)
