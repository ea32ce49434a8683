"""The benchmarks: `make bench`, or for example `make bench ARGS="steps 1D --quick"`."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from examples.benchmarks import (
    barriers,
    black_boxes,
    converged,
    costs,
    coupled,
    errors,
    exchange,
    ipi_rival,
    liquids,
    machinery,
    memory,
    molecules,
    pairs,
    real_time,
    samplers,
    splittings,
    study_sweep,
    surrogates,
    sweep,
    watch,
    water,
)
from examples.pages import DOCS, publish

# Neon is first, so that its peak memory is its own.
PARTS = (
    "neon",
    "watch",
    "forces",
    "honesty",
    "slow_honesty",
    "study_honesty",
    "coupled",
    "coupled_honesty",
    "seconds",
    "ipi",
    "converge",
    "actions",
    "pairs",
    "water",
    "water_accuracy",
    "waters_64",
    "waters_216",
    "amoeba",
    "hydride",
    "exchange",
    "molecules",
    "isotopes",
    "call_costs",
    "cheap_honesty",
    "water_surrogate",
    "barriers",
    "umbrella",
    "proton_transfer",
    "splittings",
    "real_time_honesty",
    "ipi_spectrum",
    "water_diffusion",
    "steps",
    "levels",
    "parallel",
    "starts",
    "machinery",
    "memory",
    *samplers.SYSTEMS,
)


def main(parts: Sequence[str] = PARTS, quick: bool = False, update_docs: bool = False) -> None:
    folder = Path("output/bench-quick" if quick else "output/bench")
    folder.mkdir(parents=True, exist_ok=True)
    page = "benchmarks.md" if update_docs else None
    few = (2, 20, 20, 80)  # beads, draws of warm-up, draws, and PILE's forces
    measures: dict[str, Callable[[], str]] = {
        "neon": lambda: molecules.liquid(*((100, 2) if quick else (2000, 3))),
        "watch": lambda: watch.ratios(quick),
        "forces": lambda: errors.per_force(2 if quick else 21, quick),
        "honesty": lambda: sweep.honesty(*((1, 1) if quick else (32, 4))),
        "slow_honesty": lambda: sweep.slow_honesty(sweep.slow_sweep(range(1 if quick else 30))),
        "study_honesty": lambda: study_sweep.honesty(study_sweep.sweep(range(1 if quick else 10))),
        "coupled": lambda: coupled.race(
            *((["10 coupled modes"], 50, 60.0) if quick else (coupled.SYSTEMS, 200, 60.0))
        ),
        "coupled_honesty": lambda: coupled.honesty(coupled.sweep(range(1 if quick else 40))),
        "seconds": lambda: errors.per_second(*(((128,), 200) if quick else ((128, 1024), 10_000))),
        "ipi": lambda: ipi_rival.race(*(((32,), 200) if quick else ((32, 128), 10_000))),
        "actions": lambda: molecules.actions(1000 if quick else 20_000),
        "pairs": lambda: pairs.scaling((3,) if quick else (3, 4, 6, 8, 14)),
        "water": lambda: water.scaling((32,) if quick else (64, 216, 512, 1000, 2000)),
        "water_accuracy": lambda: water.accuracy(32 if quick else 216),
        "waters_64": lambda: liquids.per_force(
            *((16, *few) if quick else (64, 32, 200, 600, 16_000))
        ),
        "waters_216": lambda: liquids.per_force(
            *((27, *few) if quick else (216, 32, 200, 200, 8000)), timed=True
        ),
        "amoeba": lambda: liquids.many_body("amoeba", *(few if quick else (8, 150, 200, 3200))),
        "hydride": lambda: liquids.many_body("hydride", *(few if quick else (8, 150, 400, 3000))),
        "molecules": lambda: surrogates.savings(quick),
        "isotopes": lambda: surrogates.isotopes(quick),
        "call_costs": lambda: surrogates.seconds(quick),
        "cheap_honesty": lambda: black_boxes.honesty(range(1 if quick else 20)),
        "water_surrogate": lambda: liquids.with_a_surrogate(
            *((16, *few) if quick else (64, 32, 100, 8, 16_000))
        ),
        "barriers": lambda: barriers.costs(1 if quick else 40),
        "umbrella": lambda: barriers.umbrella(*((1, 1, 20_000) if quick else (12, 24, 40_000))),
        "proton_transfer": lambda: barriers.proton_transfer(2 if quick else 16, 1),
        "splittings": lambda: splittings.costs(*((1, ["a methyl rotor"]) if quick else (4,))),
        "real_time_honesty": lambda: real_time.honesty(1 if quick else 12),
        "ipi_spectrum": lambda: real_time.beside_ipi(*((4, 0.5, 4) if quick else (32, 0.05, 80))),
        "water_diffusion": lambda: real_time.water(*((16, 2, 30.0) if quick else (64, 32, None))),
        "exchange": lambda: exchange.per_gradient(
            *(((4,), 50) if quick else ((16, 64, 256), 4000))
        ),
        "converge": converged.race,
        "steps": lambda: costs.steps((128,) if quick else (32, 127, 128, 1000, 1021, 1024, 4096)),
        "levels": lambda: costs.levels((64,) if quick else (64, 512, 4096)),
        "parallel": lambda: costs.parallel(0.005 if quick else 0.25),
        "starts": costs.starts,
        "machinery": lambda: machinery.savings(["vector_math"] if quick else [*machinery.PIECES]),
        "memory": lambda: memory.growths(memory.CASES[: 1 if quick else None]),
    }
    for part in parts:
        if part in measures:
            publish({part: measures[part]()}, folder, page)
        else:
            plan = ((32,), 1, 10.0, 200) if quick else ((32, 128, 1024, 4096), 3, 30.0, 1000)
            samplers.race(part, *plan).to_csv(folder / f"{part}.csv", index=False)
    if not set(parts).isdisjoint(samplers.SYSTEMS):
        paths = [folder / f"{system}.csv" for system in samplers.SYSTEMS]
        results = pd.concat([pd.read_csv(path) for path in paths if path.exists()])
        publish(samplers.tables(results), folder, page)
        samplers.plot(results, (DOCS / "figures" if update_docs else folder) / "headline.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    choice.add_argument("--update-docs", action="store_true", help="rewrite docs/benchmarks.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(PARTS)}")
    main(arguments.parts or PARTS, arguments.quick, arguments.update_docs)
