"""Markdown tables, and their places in the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(tables: dict[str, str], folder: Path, page: str | None) -> None:
    """Print the tables and save them in `folder`. Those with markers in `page` go there too."""
    for name, text in tables.items():
        print(f"\n{name}\n\n{text}")
        (folder / f"{name}.md").write_text(text + "\n", encoding="utf-8")
        old = "" if page is None else (DOCS / page).read_text(encoding="utf-8")
        if place := re.search(rf"<!-- {name} -->(.*?)<!-- end -->", old, re.DOTALL):
            new = f"{old[: place.start(1)]}\n{text}\n{old[place.end(1) :]}"
            (DOCS / page).write_text(new, encoding="utf-8")
