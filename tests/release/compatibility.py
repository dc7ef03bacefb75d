"""Compares the package with a frozen list of the names and parameters that a release had.

Each line of a list is a dotted name, or an indented member of the name above it. A callable is followed by
its parameters. Annotations, default values and the module that defines a name are not compared.
"""

import ast
import importlib
import inspect
import textwrap
from inspect import Parameter

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD, Parameter.VAR_POSITIONAL)
NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def parse_signature(text):
    """Turn text such as `(a, *, b=1)` into a signature."""
    namespace = {}
    exec(f"def function{text}: pass", namespace)
    return inspect.signature(namespace["function"])


def _successor(old, position, parameters):
    """Return the current parameter that takes the place of a released one, or None."""
    if old.kind in VARIADIC:
        return next((new for new in parameters if new.kind is old.kind), None)
    if old.kind is Parameter.POSITIONAL_ONLY:
        # Callers cannot use its name, so it may be renamed.
        return next((new for new in parameters[position : position + 1] if new.kind not in VARIADIC), None)
    return next((new for new in parameters if new.name == old.name and new.kind in NAMED), None)


def signature_changes(released, current):
    """Yield each difference that would break a call written for the released signature."""
    parameters = list(current.parameters.values())
    added = dict(current.parameters)
    for position, old in enumerate(released.parameters.values()):
        new = _successor(old, position, parameters)
        if new is None:
            yield f"parameter {old.name} is gone"
            continue
        added.pop(new.name, None)
        if old.kind in POSITIONAL and (new.kind not in POSITIONAL or parameters.index(new) != position):
            yield f"parameter {old.name} has moved"
        if old.default is not Parameter.empty and new.default is Parameter.empty:
            yield f"parameter {old.name} is now required"
    for new in added.values():
        if new.default is Parameter.empty and new.kind not in VARIADIC:
            yield f"new parameter {new.name} is required"


def instance_attributes(cls):
    """Return the names that a class and its bases in the same package assign to `self`."""
    package = cls.__module__.partition(".")[0]
    names = set()
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] != package:
            continue
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            is_assignment = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_assignment and ast.unparse(node.value) == "self":
                names.add(node.attr)
    return names


def _has_member(cls, name):
    if any(name in vars(base) or name in inspect.get_annotations(base) for base in cls.__mro__):
        return True
    return name in instance_attributes(cls)


def _call_changes(parameters, target, *, takes_self=False):
    if not callable(target):
        yield "it can no longer be called"
        return
    current = inspect.signature(target)
    if takes_self:
        current = current.replace(parameters=list(current.parameters.values())[1:])
    yield from signature_changes(parse_signature(parameters), current)


def _member_changes(cls, name, parameters):
    if not inspect.isclass(cls) or not _has_member(cls, name):
        yield "it is gone"
    elif parameters:
        takes_self = inspect.isfunction(inspect.getattr_static(cls, name, None))
        yield from _call_changes(parameters, getattr(cls, name, None), takes_self=takes_self)


def breaking_changes(listing):
    """Yield a message for each name or parameter in a frozen list that no longer works as it did."""
    owner_name = owner = None
    for line in listing.splitlines():
        name, bracket, rest = line.strip().partition("(")
        parameters = bracket + rest
        if name.startswith("."):
            if owner is not None:
                for change in _member_changes(owner, name[1:], parameters):
                    yield f"{owner_name}{name}: {change}"
            continue
        module_name, _, attribute = name.rpartition(".")
        module = importlib.import_module(module_name)
        owner_name = name
        # Like `from module import attribute`, this also imports a submodule.
        owner = getattr(__import__(module.__name__, fromlist=[attribute]), attribute, None)
        if owner is None or attribute not in module.__all__:
            yield f"{name}: it is no longer exported"
        elif parameters:
            for change in _call_changes(parameters, owner):
                yield f"{name}: {change}"
