import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    "ring",
    "numerics",
    "dynamics",
    "measure",
    "steps",
    "analysis",
    "exact",
    "runs",
    "studies",
]


def imports_of(folder):
    text = "\n".join(path.read_text("utf-8") for path in (ROOT / folder).rglob("*.py"))
    return set(re.findall(r"^\s*(?:from|import) ([\w.]+)", text, re.MULTILINE))


def test_imports_run_one_way():
    for index, layer in enumerate(LAYERS):
        banned = [f"pimc_sampler.{later}" for later in LAYERS[index + 1 :]] + ["pimc_models"]
        banned += ["pymc", "pytensor"] if index < LAYERS.index("measure") else []
        assert [x for x in imports_of(f"pimc_sampler/{layer}") if x.startswith(tuple(banned))] == []


def test_models_use_the_public_api_alone():
    assert [name for name in imports_of("models") if name.startswith("pimc_sampler.")] == []
