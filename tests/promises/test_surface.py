"""Whatever a release showed its users is still there. Each JSON file here is one release's."""

import json
from functools import cache
from pathlib import Path

import pytest

from tests.promises import surface

# Each is in the changelog. The old default may still be given.
NEW_DEFAULTS = {
    ("RingPolymer", "winding"): "None",
    ("MultiLevelRingPolymer", "winding"): "None",
    ("from_openmm", "barostat"): "None",
}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def takes_old_calls(old, new):
    positional = [entry for entry in old if entry[1] != "KEYWORD_ONLY"]
    added = [entry for entry in new if entry not in old]
    return (
        new[: len(positional)] == positional
        and all(entry in new for entry in old)
        and all(default != "required" for _, _, default in added)
    )


def test_the_check_of_signatures_tells_additions_from_breaks():
    x = ["x", "POSITIONAL_OR_KEYWORD", "required"]
    y = ["y", "KEYWORD_ONLY", "1"]
    assert takes_old_calls([x, y], [x, ["z", "KEYWORD_ONLY", "2"], y])
    for broken in (
        [x],
        [x, ["y", "KEYWORD_ONLY", "2"]],
        [x, y, ["z", "KEYWORD_ONLY", "required"]],
        [["z", "POSITIONAL_OR_KEYWORD", "2"], x, y],
    ):
        assert not takes_old_calls([x, y], broken)


def test_signatures_constants_errors_and_fields(released):
    now = surface.calls()
    for name, old in released["signatures"].items():
        new = now["signatures"][name]
        old = [[*x[:2], NEW_DEFAULTS.get((name, x[0]), x[2])] for x in old]
        assert takes_old_calls(old, new), name
    assert released["constants"].items() <= now["constants"].items()
    for name, bases in released["errors"].items():
        assert set(bases) <= set(now["errors"][name])
    for name, fields in released["fields"].items():
        assert set(fields) <= set(now["fields"][name])
    for name, properties in released.get("properties", {}).items():
        assert set(properties) <= {*now["properties"][name], *now["fields"][name]}


@pytest.fixture(scope="module")
def trace_names():
    models = dict(surface.models())
    return cache(lambda label: surface.trace_names(models[label]))


def test_names_in_traces(released, trace_names):
    for label, old in released["traces"].items():
        now = trace_names(label)
        assert {name: now.get(name) for name in old} == old


@pytest.fixture(scope="module")
def statistics():
    return surface.statistics(), surface.columns()


@pytest.mark.in_numpy
def test_statistics_and_columns(released, statistics):
    now, columns = statistics
    for step, old in released["statistics"].items():
        assert old.items() <= now[step].items()
    assert columns[: len(released["columns"])] == released["columns"]
