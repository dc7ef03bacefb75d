"""Finds the private names of other packages in the library's source. Run it to list them."""

import ast
import re
from pathlib import Path

import fastapi_maniflex

PACKAGE = Path(fastapi_maniflex.__file__).parent
COMPAT = PACKAGE / "_compat"

# Underscored, but public in the standard library or in SQLAlchemy's documentation.
_DOCUMENTED = {"_asdict", "_fields", "_getframe", "_mapping", "_replace"}
_PRIVATE = re.compile(r"_[A-Za-z]\w*|__(pydantic|sqlmodel|private)_\w+__")
_PRIVATE_SCOPE_KEY = re.compile(r"fastapi_\w+_astack|starlette\.\w+")


def _nodes(path):
    return ast.walk(ast.parse(path.read_text()))


def _defined_names(path):
    """Yield the names that a module gives to its own functions, classes, variables and attributes."""
    for node in _nodes(path):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(getattr(node, "ctx", None), ast.Store) and ast.unparse(node).startswith("self."):
            yield getattr(node, "attr", None)


def _used_names(path):
    """Yield (line, name, is_import) for attributes, imports, `getattr` arguments and ASGI scope keys."""
    for node in _nodes(path):
        if isinstance(node, ast.Attribute):
            yield node.lineno, node.attr, False
        elif isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None) or ""
            for alias in node.names:
                if not f"{module or alias.name}".startswith(PACKAGE.name):
                    yield from ((node.lineno, part, True) for part in f"{module}.{alias.name}".split("."))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith(("attr", "attrgetter")):
            yield from ((node.lineno, arg.value, False) for arg in node.args if isinstance(arg, ast.Constant))
        elif isinstance(node, ast.Constant) and _PRIVATE_SCOPE_KEY.fullmatch(str(node.value)):
            yield node.lineno, node.value, True


def foreign_private_names(paths):
    """Return (path, line, name) for each use of a private name that these modules do not define."""
    ours = {name for path in paths for name in _defined_names(path)} | _DOCUMENTED
    return [
        (path, line, name)
        for path in paths
        for line, name, is_import in _used_names(path)
        if isinstance(name, str) and (_PRIVATE.fullmatch(name) or _PRIVATE_SCOPE_KEY.fullmatch(name))
        if is_import or name not in ours
    ]


def names_in_compat():
    """Return every name of another package's that `_compat` uses or overrides, and that is not public."""
    paths = sorted(COMPAT.rglob("*.py"))
    names = {name for _, _, name in foreign_private_names(paths)}
    for node in (node for path in paths for node in _nodes(path)):
        if isinstance(node, ast.ClassDef) and node.bases:
            methods = (member.name for member in node.body if isinstance(member, ast.FunctionDef))
            names.update(name for name in methods if _PRIVATE.fullmatch(name) or name.startswith("visit_"))
        elif isinstance(node, ast.Attribute | ast.Constant):
            name = node.attr if isinstance(node, ast.Attribute) else str(node.value)
            if _PRIVATE.fullmatch(name):
                names.add(name)
    return sorted(names - _DOCUMENTED)


def outside_compat():
    return [path for path in sorted(PACKAGE.rglob("*.py")) if COMPAT not in path.parents]


if __name__ == "__main__":
    for path, line, name in foreign_private_names(outside_compat()):
        print(f"{path.relative_to(PACKAGE)}:{line} {name}")
