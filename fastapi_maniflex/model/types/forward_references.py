"""Completes a pydantic class whose annotations name types that are imported only under `TYPE_CHECKING`."""

import ast
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import resolve_name
from types import ModuleType
from typing import Any

from pydantic import BaseModel, PydanticUndefinedAnnotation

from fastapi_maniflex.errors import ConfigurationError


def complete_class(cls: type[BaseModel]) -> None:
    """Resolve a class's forward references, or raise `ConfigurationError` naming one that is unknown."""
    namespace: dict[str, Any] = {}
    while True:
        try:
            # This does nothing for a class that is complete.
            cls.model_rebuild(_types_namespace=namespace)
            return
        except PydanticUndefinedAnnotation as error:
            name = error.name or ""
            if name in namespace or (found := _find(cls, name, namespace)) is None:
                raise ConfigurationError(
                    f"{cls.__name__}: an annotation names {name}, which is not defined. Import it"
                ) from None
            namespace[name] = found


def _find(cls: type[BaseModel], name: str, found_before: dict[str, Any]) -> Any:
    """Look for a name in the modules of a class, of its bases, and of the classes that it refers to."""
    classes = [cls, *(each for each in found_before.values() if isinstance(each, type))]
    for module_name in dict.fromkeys(base.__module__ for each in classes for base in each.__mro__):
        module = sys.modules.get(module_name)
        if module is not None and module_name.partition(".")[0] not in ("builtins", "pydantic", "sqlmodel"):
            for statement in _type_checking_imports(module):
                with suppress(ImportError):
                    if (found := _imported(module, statement, name)) is not None:
                        return found
    return None


def _type_checking_imports(module: ModuleType) -> Iterator[ast.Import | ast.ImportFrom]:
    try:
        tree = ast.parse(inspect.getsource(module))
    except (OSError, TypeError):
        return
    for block in tree.body:
        if isinstance(block, ast.If) and ast.unparse(block.test).endswith("TYPE_CHECKING"):
            yield from (each for each in block.body if isinstance(each, ast.Import | ast.ImportFrom))


def _imported(module: ModuleType, statement: ast.Import | ast.ImportFrom, name: str) -> Any:
    """Return what an import statement would bind to a name, or None if it does not bind that name."""
    for alias in statement.names:
        if (alias.asname or alias.name.partition(".")[0]) != name:
            continue
        if isinstance(statement, ast.Import):
            imported = import_module(alias.name)
            return imported if alias.asname else sys.modules[name]
        source = resolve_name("." * statement.level + (statement.module or ""), module.__package__)
        return getattr(import_module(source), alias.name, None) or import_module(f"{source}.{alias.name}")
    return None
