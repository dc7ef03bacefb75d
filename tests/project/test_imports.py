"""No module imports itself through others, not even under `TYPE_CHECKING` or inside a function."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import fastapi_maniflex

PACKAGE = Path(fastapi_maniflex.__file__).parent


def parsed_modules(package):
    trees = {}
    for path in package.rglob("*.py"):
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        trees[name.removesuffix(".__init__")] = ast.parse(path.read_text())
    return trees


def imports_of(tree, modules):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module


def check_for_cycles(package):
    modules = parsed_modules(package)
    graph = {name: modules.keys() & set(imports_of(tree, modules)) for name, tree in modules.items()}
    TopologicalSorter(graph).prepare()


def test_the_package_has_no_import_cycle():
    check_for_cycles(PACKAGE)


def test_a_cycle_behind_type_checking_is_found(tmp_path):
    (tmp_path / "a.py").write_text(f"from {tmp_path.name}.b import B")
    (tmp_path / "b.py").write_text(f"if TYPE_CHECKING:\n    from {tmp_path.name} import a")
    with pytest.raises(CycleError):
        check_for_cycles(tmp_path)


def test_no_two_classes_share_a_name():
    nodes = [node for tree in parsed_modules(PACKAGE).values() for node in ast.walk(tree)]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
