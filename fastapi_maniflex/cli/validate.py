"""Report the mistakes in a blueprint, and personal-looking fields with no scope."""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from fastapi_maniflex.blueprints.privacy import exposures
from fastapi_maniflex.blueprints.reading import read_blueprint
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
    problems = [*report.problems, *(exposures(blueprint, report.file, options.allow) if blueprint else ())]
    if not problems and not options.json:
        print(f"No problems in {report.file}.")
    return conclude(options, problems)


def conclude(
    options: Namespace, problems: Sequence[Problem], warnings: Sequence[Problem] = (), **more: Any
) -> int:
    """Prints what was found, in the order of the file, and gives the exit code."""
    problems = sorted(problems, key=lambda each: each.line or sys.maxsize)
    if options.json:
        found = {"problems": list(map(asdict, problems)), "warnings": list(map(asdict, warnings))}
        print(json.dumps({"ok": not problems, **found, **more}, indent=2))
    else:
        for each in [*problems, *(Problem(w.file, w.line, f"warning: {w.message}") for w in warnings)]:
            print(each, file=sys.stderr)
    return int(bool(problems))
