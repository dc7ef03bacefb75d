"""Every name that the page for maniflex's users gives as ours exists, with the options that it shows."""

import enum
import inspect
import re

import pydantic
import sqlmodel
from fastapi import FastAPI
from fastapi.middleware.cors import CORSMiddleware
from fastapi.staticfiles import StaticFiles

from fastapi_maniflex import Context, Maniflex, Repository, Resource
from fastapi_maniflex.query.query import Query
from tests.project.test_docs import PACKAGES, ROOT

NAMES = {
    **{name: getattr(package, name) for package in PACKAGES for name in package.__all__},
    **{name: getattr(sqlmodel, name) for name in ("Field", "Relationship", "SQLModel")},
    **{name: getattr(pydantic, name) for name in ("PrivateAttr", "StringConstraints", "model_validator")},
    **{each.__name__: each for each in (CORSMiddleware, enum.Enum, FastAPI, StaticFiles)},
    "app": FastAPI,
    "ctx": Context,
    "mfx": Maniflex,
    "repo": Repository,
    "resource": Resource,
}


def spans():
    """The code in the columns headed "Here"."""
    text = (ROOT / "docs/from-maniflex.md").read_text()
    for table in re.findall(r"^\| \w+ \| Here \|.*\n((?:\|.*\n)+)", text, re.MULTILINE):
        for row in table.splitlines():
            yield from re.findall(r"`([^`]+)`", row.split("|")[2])


def exists(span):
    if span.startswith("maniflex "):
        return f"| `{span} " in (ROOT / "docs/command-line.md").read_text()
    if re.fullmatch(r"[A-Z_]+", span):
        return f"`{span}`" in (ROOT / "docs/errors.md").read_text()
    path, _, options = span.partition("(")
    first, *rest = path.split(".")
    found = NAMES.get(first)
    for name in rest:
        if found is None or name not in {*dir(found), *getattr(found, "model_fields", ())}:
            return False
        found = Query if (found, name) == (Context, "query") else inspect.getattr_static(found, name, name)
    asked = set(re.findall(r"(\w+)=", options))
    return found is not None and (not asked or asked <= set(inspect.signature(found).parameters))


def test_every_name_exists():
    names = [span for span in spans() if not span.startswith(("/", ":", "--"))]
    assert len(names) > 200
    assert [span for span in names if not exists(span)] == []
