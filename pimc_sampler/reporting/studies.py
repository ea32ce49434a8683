"""The report's sections on the results of studies, and those that averages share with them."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pimc_sampler.analysis.results import StudyResult
from pimc_sampler.reporting import markup

WIDENINGS = "What widened the error bars"
PLAN = "Plan"


def sections(results: Mapping[Any, StudyResult]) -> list[str]:
    columns = defaultdict(list)
    for label, result in results.items():
        shared = {
            "Result": markup.text(result.summary()),
            "Verdict on the study": _verdict(result),
            WIDENINGS: widenings_table({"the result": result.widenings}),
            PLAN: plan_table({"the ring": result.plan}),
        }
        for title, part, html in [*((x, "", y) for x, y in shared.items()), *result.sections()]:
            columns[title].append((f"{label} {part}".strip(), html))
    return [markup.section(title, x) for title, x in columns.items()]


def _verdict(result: StudyResult) -> str:
    headline = "Trust this: no check found a fault." if result.reached else "Do not trust this yet."
    notes = [*result.warnings, f"It took {result.calls} calls."]
    return markup.verdict(headline, result.reached, notes)


def widenings_table(by_quantity: Mapping[str, Mapping[str, float]]) -> str:
    rows = [
        [name, cause, f"{factor:.2f}"]
        for name, widenings in by_quantity.items()
        for cause, factor in widenings.items()
    ]
    if not rows:
        return "<p>Nothing did: the error is that of sampling alone.</p>"
    return markup.table(["quantity", "allowance for", "largest factor on the error"], rows)


def plan_table(by_ring: Mapping[str, Mapping[str, str]]) -> str:
    rows = [[name, *choice] for name, plan in by_ring.items() for choice in plan.items()]
    return markup.table(["for", "choice", "made"], rows) if rows else "<p>None was recorded.</p>"
