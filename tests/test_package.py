"""The package as a whole: which way imports point, what importing costs, and what is public."""

import ast
import collections
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxblock as jb

pytestmark = pytest.mark.quick
ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    ["__main__"],
    ["cli", "series"],
    ["plots"],
    ["studies"],
    ["classical"],
    ["analysis", "layouts"],
    ["batches"],
    ["model"],
    ["tables"],
    ["core.inference"],
    ["core.moments"],
    ["core.solvers"],
    ["core.likelihood"],
    ["core.systems"],
    ["core.families"],
    ["core.covariance"],
    ["core.linalg"],
    ["runtime"],
    ["argument_types", "installation", "memory"],
    ["errors", "status"],
]
HEIGHT = {name: -depth for depth, layer in enumerate(LAYERS) for name in layer}
PACKAGE = ROOT / "jaxblock"


def layer_of(names):
    return ".".join(names[: 2 if names[0] == "core" else 1])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def modules():
    for path in PACKAGE.rglob("*.py"):
        part = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
        if not part.endswith("__init__"):
            yield part, path


def test_imports_point_down():
    upward = [
        (path.name, ".".join(name))
        for part, path in modules()
        for name in imports(path)
        if name[0] == "jaxblock" and part != "cli" and name[1:] != ["__version__"]
        # A name of the package itself counts as the top.
        if (used := layer_of(name[1:] or [""])) != part and HEIGHT.get(used, 1) >= HEIGHT[part]
    ]
    assert {part for part, _ in modules()} == set(HEIGHT) and not upward


def folders(root):
    return {path.parent.relative_to(root) for path in root.rglob("*.py")} - {Path()}


def test_the_folders_are_few_and_those_of_the_tests_mirror_them():
    tops = {path.parts[0] for path in folders(PACKAGE)}
    tested = folders(ROOT / "tests") - {Path("agreement"), Path("released")}
    assert len(tops) <= 12 and tested <= folders(PACKAGE) and {path.parts[0] for path in tested} == tops


def test_one_name_has_one_class():
    sources = (path.read_text(encoding="utf-8") for _, path in modules())
    counts = collections.Counter(name for text in sources for name in re.findall(r"^class (\w+)", text, re.M))
    assert counts["Fit"] == 1 and [name for name, count in counts.items() if count > 1] == []


def test_no_modules_import_each_other():
    paths = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for _, path in modules()}
    used = {
        module: {".".join(name[:length]) for name in imports(path) for length in (-1, None)} & paths.keys()
        for module, path in paths.items()
    }
    # A report is made of a fit's public tables, and Fit.to_html and Fit.to_excel import it when they are called.
    used["jaxblock.analysis.fit"].remove("jaxblock.analysis.reports.handing_over")
    assert list(graphlib.TopologicalSorter(used).static_order())


def test_nothing_outside_the_systems_tests_their_type():
    backends = PACKAGE / "core" / "systems"
    classes = {name for path in backends.rglob("*.py") for name in re.findall(r"^class (\w+)", path.read_text(), re.M)}
    asked = {
        (path.name, name)
        for _, path in modules()
        if backends not in path.parents
        for test in re.findall(r"isinstance\([^,]+,([^)]+)\)", path.read_text())
        for name in re.findall(r"\w+", test)
    }
    assert "Spectral" in classes and not [each for each in asked if each[1] in classes - {"MixedModel"}]


def test_nothing_in_the_core_asks_whether_a_term_has_a_pedigree():
    core = [path for part, path in modules() if part.startswith("core.")]
    asking = [path.name for path in core if re.search(r"\.pedigree\b|\bPedigree\b", path.read_text(encoding="utf-8"))]
    assert asking == ["pedigree.py"]


def test_the_pure_layers_use_no_tables_and_only_the_top_draws():
    users = {}
    for part, path in modules():
        for name in imports(path):
            users.setdefault(name[0], set()).add(part)
    assert min(HEIGHT[part] for part in users["pandas"] | users["formulaic"]) == HEIGHT["tables"]
    assert users["matplotlib"] == {"plots"} and users["argparse"] == {"cli"}


def test_importing_loads_nothing_heavy_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jaxblock
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax
before = dict(jax.config.values)
for name in jaxblock.__all__:
    getattr(jaxblock, name)
assert {name: jax.config.values[name] for name in before} == before
assert not jax._src.xla_bridge.backends_are_initialized()
assert not {"matplotlib", "optax", "openpyxl", "scipy.stats", "tqdm"} & set(sys.modules), "imported too early"
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def public(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


@pytest.mark.parametrize(
    ("owner", "names"),
    [("jb.", jb.__all__), (".", public(jb.Fit)), (".", public(jb.Design.from_codes(random={"block": [0, 0, 1, 1]})))],
    ids=["package", "Fit", "Design"],
)
def test_every_public_name_is_in_the_reference(owner, names):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in names if not re.search(rf"{re.escape(owner)}{name}\b", reference)] == []
