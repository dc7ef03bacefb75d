"""Other packages' private names stay in `_compat`, and none of them can change without being noticed."""

import json
import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from tests.support.private_names import PACKAGE, foreign_private_names, names_in_compat, outside_compat

# Not underscored, but not documented either.
UNDOCUMENTED = [
    "create_model_field",
    "effective_candidates",
    "generate_inner",
    "generate_json_schema",
    "get_cache_defs_ref_schema",
    "get_dependant",
    "get_flat_params",
    "get_parameterless_sub_dependant",
    "get_sqlalchemy_type",
    "get_typed_signature",
    "include_context",
    "original_route",
    "original_router",
    "serialization",
    "serialization_exclude",
    "solve_dependencies",
    "update_values_to_set",
]
ONLY_FOR_SPEED = {"_get_scope_included_router", "_match", "_result_columns", "effective_candidates"}
NAMES = sorted({*names_in_compat(), *UNDOCUMENTED})
GROUPS = 4


def outcomes(names):
    command = [sys.executable, "-m", "tests.compat.renamed", *names]
    output = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, check=True).stdout
    found = {name: (kind, reason) for name, kind, reason in map(json.loads, output.splitlines())}
    assert list(found) == names
    return found


def test_no_private_name_of_another_package_is_used_outside_compat():
    found = foreign_private_names(outside_compat())
    assert [f"{path.relative_to(PACKAGE)}:{line} {name}" for path, line, name in found] == []


def test_the_search_for_private_names_finds_each_form(tmp_path):
    module = tmp_path / "module.py"
    module.write_text(
        "from fastapi.routing import _Imported\n"
        "def _own(): ...\n"
        "_own(engine._attribute, getattr(engine, '_looked_up', None), scope['fastapi_inner_astack'])\n"
    )
    found = {name for _, _, name in foreign_private_names([module])}
    assert found == {"_Imported", "_attribute", "_looked_up", "fastapi_inner_astack"}


def test_the_smoke_app_works_when_nothing_is_renamed():
    assert outcomes(["no_such_name"]) == {"no_such_name": ("works", "")}


@pytest.mark.slow
@pytest.mark.parametrize("group", range(GROUPS))
def test_a_renamed_private_name_is_harmless_or_stops_start_up(group):
    problems = []
    for name, (kind, reason) in outcomes(NAMES[group::GROUPS]).items():
        named = re.search(r"with (\w+) (\d[\w.]*\w)", reason)
        names_the_version = kind == "refused" and named and version(named[1]) == named[2]
        if kind != "works" and (name in ONLY_FOR_SPEED or not names_the_version):
            problems.append(f"{name}: {kind}\n{reason}")
    assert not problems, "\n".join(problems)
