import ast
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    "thresholds",
    "springs",
    "units",
    "periodic",
    "bonds",
    "numerics",
    "graphs",
    "forces",
    "ring",
    "estimators",
    "sampler",
    "analysis",
    "diagnostics",
    "methods",
    "model",
    "catalogue",
    "steps",
    "averages",
    "reweighting",
    "reporting",
    "exact",
    "runs",
    "studies",
]
SOURCES = sorted((ROOT / "pimc_sampler").rglob("*.py"))


def imports_in(text):
    """Each imported name in full. A relative import keeps its dots."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names}
    return found


def imports_of(part):
    """That is a package or a module."""
    paths = [*(ROOT / part).rglob("*.py"), *ROOT.glob(f"{part}.py")]
    return set().union(*(imports_in(path.read_text("utf-8")) for path in paths))


def forbidden(names, layer):
    """The package's own root counts too, since it imports every layer."""
    index = LAYERS.index(layer)
    allowed = tuple(f"pimc_sampler.{part}." for part in LAYERS[: index + 1]) + ("pimc_sampler._",)
    banned = ("pimc_", ".") + (("pymc", "pytensor") if index < LAYERS.index("graphs") else ())
    return [x for x in names if x.startswith(banned) and not f"{x}.".startswith(allowed)]


def test_every_way_of_importing_upwards_is_seen():
    for line in (
        "from pimc_sampler import runs",
        "from pimc_sampler import PMMLangevin",
        "import pimc_sampler",
        "def f():\n    from ..steps import base",
        "import numpy, pytensor.tensor",
    ):
        assert forbidden(imports_in(line), "numerics"), line
    assert not forbidden(imports_in("from pimc_sampler import _checks, springs"), "numerics")


def test_imports_run_one_way():
    for layer in LAYERS:
        assert forbidden(imports_of(f"pimc_sampler/{layer}"), layer) == []


def test_every_package_is_a_layer_and_is_installed():
    parts = {Path(path.relative_to(ROOT).parts[1]).stem for path in SOURCES}
    assert {part for part in parts if not part.startswith("_")} == set(LAYERS)
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert packages < set(project["tool"]["setuptools"]["packages"])


def test_models_use_the_public_api_alone():
    assert [name for name in imports_of("models") if name.startswith("pimc_sampler.")] == []


def test_only_two_modules_tell_the_stacks_apart():
    telling = re.compile(r"(PyMC|PyTensor|ArviZ) \d|(az|pm|pytensor)\.__version__|some versions")
    found = {path.name for path in SOURCES if telling.search(path.read_text("utf-8"))}
    assert found == {"_pymc_compat.py", "arviz_compat.py"}


def is_packed(node):
    """`a, b = x, y`, unless the new values need the old ones, as in a swap or a rotation."""
    if not (isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple)):
        return False
    if not isinstance(target := node.targets[0], ast.Tuple):
        return False
    read = {ast.unparse(x) for value in node.value.elts for x in ast.walk(value)}
    return not read.issuperset(map(ast.unparse, target.elts))


def test_no_line_is_packed_or_hidden_from_the_formatter():
    assert is_packed(ast.parse("a, b = 1, a").body[0])
    assert not is_packed(ast.parse("a, b = b, a").body[0])
    for path in SOURCES:
        text = path.read_text("utf-8")
        assert "# fmt:" not in text, path
        assert [x.lineno for x in ast.walk(ast.parse(text)) if is_packed(x)] == [], path


def is_private(name):
    return any(part.startswith("_") and not part.endswith("__") for part in name.split("."))


def test_no_private_name_of_pymc_or_pytensor_is_imported():
    assert is_private("pymc.logprob.abstract._logprob")
    theirs = [x for x in imports_of("pimc_sampler") if x.startswith(("pymc", "pytensor"))]
    assert list(filter(is_private, theirs)) == []


def test_numbas_internals_stay_in_one_package():
    inner = ("numba.core", "numba.cpython", "numba.np", "numba.misc", "llvmlite")
    for path in SOURCES:
        names = imports_in(path.read_text("utf-8"))
        found = [x for x in names if x.startswith(inner) or x.startswith("numba") and is_private(x)]
        assert not found or path.parent.name == "_jit", (path, found)


def test_compiled_functions_take_few_arguments():
    compiled = re.compile(r"entry|in_place|summing|callback|jit")
    counts = {
        f"{path.name}: {node.name}": len(node.args.args)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.FunctionDef)
        and compiled.search(" ".join(map(ast.unparse, node.decorator_list)))
    }
    assert len(counts) > 50
    assert {name: count for name, count in counts.items() if count > 6} == {}


def test_each_threshold_has_its_reason_and_is_used():
    table = ROOT / "pimc_sampler" / "thresholds.py"
    others = " ".join(path.read_text("utf-8") for path in SOURCES if path != table)
    entries = re.findall(r"^([A-Z_]+) = (.*)", table.read_text("utf-8"), re.MULTILINE)
    assert entries
    for name, rest in entries:
        assert "  # " in rest and re.search(rf"\b{name}\b", others), name
