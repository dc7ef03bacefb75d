"""Every public name and parameter of release 0.1.0 still exists. Never edit the lists in `v0_1_0/`."""

import re
import sys
from pathlib import Path

import pytest

from fastapi_maniflex.cli import main
from tests.release.compatibility import breaking_changes, parse_signature, signature_changes

RELEASE = Path(__file__).parent / "v0_1_0"


@pytest.mark.parametrize("listing", ["public-names.txt", "instance-attributes.txt"])
def test_the_released_names_and_parameters_still_exist(listing):
    assert list(breaking_changes((RELEASE / listing).read_text())) == []


@pytest.mark.parametrize(
    "line", (RELEASE / "commands.txt").read_text().splitlines(), ids=lambda line: line.split()[0]
)
def test_a_released_command_still_has_its_options(line, capsys):
    command, *options = line.split()
    with pytest.raises(SystemExit) as stopped:
        sys.exit(main([command, "--help"]))
    assert stopped.value.code == 0
    assert set(options) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


@pytest.mark.parametrize(
    ("released", "current", "expected"),
    [
        ("(a, b=1)", "(a, b=1, c=2, *, d=3, **more)", []),
        ("(a, *, b, c=1)", "(a: int = 0, c=2, *, b)", []),
        ("(a, /, *rest, **more)", "(first, *others, **options)", []),
        ("(a, b=1)", "(a)", ["parameter b is gone"]),
        ("(*, a=1)", "(*, b=1, **more)", ["parameter a is gone"]),
        ("(a)", "(a, /)", ["parameter a is gone", "new parameter a is required"]),
        ("(*rest, **more)", "()", ["parameter rest is gone", "parameter more is gone"]),
        ("(a=1)", "(a)", ["parameter a is now required"]),
        ("(a)", "(a, *, b)", ["new parameter b is required"]),
        ("(a, b)", "(b, a)", ["parameter a has moved", "parameter b has moved"]),
        ("(a, b=1)", "(a, *, b=1)", ["parameter b has moved"]),
        ("(a, *rest)", "(a, b=1, *rest)", ["parameter rest has moved"]),
    ],
)
def test_only_a_signature_change_that_breaks_a_call_is_reported(released, current, expected):
    assert list(signature_changes(parse_signature(released), parse_signature(current))) == expected


def test_a_lost_name_member_or_parameter_is_reported():
    listing = """\
fastapi_maniflex.Lost
fastapi_maniflex.HasRole(role, lost=None)
fastapi_maniflex.Maniflex
    .lost
    .use(*features, lost=None)
"""
    assert list(breaking_changes(listing)) == [
        "fastapi_maniflex.Lost: it is no longer exported",
        "fastapi_maniflex.HasRole: parameter lost is gone",
        "fastapi_maniflex.Maniflex.lost: it is gone",
        "fastapi_maniflex.Maniflex.use: parameter lost is gone",
    ]
