"""Report the mistakes in a blueprint, and personal-looking fields with no scope."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from fastapi_maniflex.blueprints.parser import read_blueprint
from fastapi_maniflex.blueprints.privacy import find_exposed_fields
from fastapi_maniflex.blueprints.report import Problem, Report


def add_options(parser: ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "file", nargs="?", default="blueprint.yml", help="the blueprint (default: %(default)s)"
    )
    source.add_argument("--from", dest="blueprint", metavar="FILE", help="the same, as an option")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument(
        "--allow",
        action="append",
        default=[],
        metavar="ENTITY.FIELD",
        help="declare that every caller may read a personal-looking field; repeatable",
    )


def run(options: Namespace) -> int:
    report = Report(options.blueprint or options.file)
    blueprint = read_blueprint(report)
    exposed = find_exposed_fields(blueprint, report.file, options.allow) if blueprint else ()
    problems = [*report.problems, *exposed]
    if not problems and not options.json:
        print(f"No problems in {report.file}.")
    return print_problems(options, problems)


def print_problems(
    options: Namespace, problems: Sequence[Problem], warnings: Sequence[Problem] = (), **extra: Any
) -> int:
    """Print the problems in line order, then the warnings, and return the exit code."""
    problems = sorted(problems, key=lambda problem: problem.line or sys.maxsize)
    if options.json:
        findings = {"problems": list(map(asdict, problems)), "warnings": list(map(asdict, warnings))}
        print(json.dumps({"ok": not problems, **findings, **extra}, indent=2))
    else:
        for problem in [*problems, *(Problem(w.file, w.line, f"warning: {w.message}") for w in warnings)]:
            print(problem, file=sys.stderr)
    return int(bool(problems))
