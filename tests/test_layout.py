"""The package is laid out as docs/architecture.md says."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FLOORS = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.MULTILINE)
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxmort").rglob("*.py")
}


def imported(node):
    """Every module that is imported when the code runs, inside functions too."""
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names}
    if isinstance(node, ast.ImportFrom):
        names = {f"{node.module}.{alias.name}" for alias in node.names}
        return {name if name in FILES else node.module for name in names}
    only_typing = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    return set().union(*map(imported, node.orelse if only_typing else ast.iter_child_nodes(node)))


IMPORTS = {name: imported(ast.parse(path.read_text("utf-8"))) for name, path in FILES.items()}


def test_imports_point_up_the_table_of_folders():
    assert set(FLOORS) == {path.parent.name for path in (ROOT / "jaxmort").glob("*/__init__.py")}
    for rank, floor in enumerate(FLOORS):
        barred = [f"jaxmort.{later}" for later in FLOORS[rank + 1 :]]
        barred += ["pandas", "pathlib"] * (0 < rank <= FLOORS.index("models"))
        barred += ["pandas", "pyarrow"] * (floor == "runtime")
        for name in (name for name in FILES if name.startswith(f"jaxmort.{floor}")):
            assert not [module for module in IMPORTS[name] if module.startswith(tuple(barred))], name


def test_imports_form_no_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()
    late = imported(ast.parse("def f():\n    from jaxmort.readers import read"))
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(IMPORTS | {"jaxmort.data.mortality": late}).prepare()


def test_one_file_alone_names_the_private_parts_of_jax_and_equinox():
    private = re.compile(
        r"jax\._src|equinox\.internal|eqx\.internal|from (jax|equinox) import .*(_src|internal)"
    )
    naming = [name for name, path in FILES.items() if private.search(path.read_text("utf-8"))]
    assert naming == ["jaxmort.runtime.private"]


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert [one for one in folders if not (ROOT / "jaxmort" / one).is_dir()] == [Path("examples")]
    assert set(FLOORS) <= {one.parts[0] for one in folders if one.parts}
