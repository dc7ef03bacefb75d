"""Write SQLModel classes and their app from a YAML blueprint."""

import shlex
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from fastapi_maniflex.blueprints.parser import read_blueprint
from fastapi_maniflex.blueprints.privacy import find_exposed_fields
from fastapi_maniflex.blueprints.project import PlannedFile, package_of, plan, write
from fastapi_maniflex.blueprints.report import Problem, Report
from fastapi_maniflex.blueprints.spec import Blueprint
from fastapi_maniflex.cli import validate

_DONE = {"create": "Created", "overwrite": "Overwrote", "keep": "Kept"}


def add_options(parser: ArgumentParser) -> None:
    validate.add_options(parser)
    parser.add_argument("--out", metavar="FOLDER", help="where to write (default: app.output_dir, or here)")
    parser.add_argument("--dry-run", action="store_true", help="list the files, and write nothing")
    parser.add_argument("--force", action="store_true", help="overwrite files that differ")


def run(options: Namespace) -> int:
    report = Report(options.blueprint or options.file)
    blueprint = read_blueprint(report)
    warnings = list(find_exposed_fields(blueprint, report.file, options.allow)) if blueprint else []
    if blueprint is None or report.problems:
        return validate.print_problems(options, report.problems, warnings, files=[])
    folder = Path(options.out or blueprint.output_dir or ".")
    files, problems = _generate(blueprint, folder, options, warnings)
    listed = [{"path": file.path.as_posix(), "action": file.action} for file in files]
    status = validate.print_problems(options, problems, warnings, files=listed)
    if files and not options.json:
        for file in files:
            print(f"Would {file.action}" if options.dry_run else _DONE[file.action], file.path)
        if not options.dry_run:
            print(*_next_steps(blueprint, folder), sep="\n  ")
    return status


def _generate(
    blueprint: Blueprint, folder: Path, options: Namespace, warnings: list[Problem]
) -> tuple[list[PlannedFile], list[Problem]]:
    """Plan the files and, unless this is a dry run, write them. Return the files and any problems."""
    try:
        files = plan(blueprint, folder)
        if not options.force:
            edited = [file for file in files if file.action == "overwrite"]
            message = (
                "It differs from the blueprint, and was kept. Use --force, or compare with another --out"
            )
            warnings += [Problem(str(file.path), None, message) for file in edited]
            files = [replace(file, action="keep") if file in edited else file for file in files]
        if not options.dry_run:
            write(files, folder)
    except OSError as error:
        return [], [Problem(str(error.filename or folder), None, f"{error.strerror}, so nothing was written")]
    return files, []


def _next_steps(blueprint: Blueprint, folder: Path) -> list[str]:
    """Return a heading and the shell commands that start the generated app."""
    package = package_of(folder)
    target = f"{package}.main:app".lstrip(".")
    needs = {"auth": blueprint.has_auth, "files": blueprint.has_uploads, "mcp": blueprint.has_mcp}
    extras = ",".join([*(name for name, is_needed in needs.items() if is_needed), "settings"])
    steps = ["Next:" if blueprint.has_auth else "The app has no login, so anyone may read and write. Next:"]
    if not package and not folder.samefile("."):
        steps.append(f"cd {shlex.quote(str(folder))}")
    steps.append(f'pip install "fastapi-maniflex[{extras}]" uvicorn')
    if blueprint.has_auth:
        steps.append('export JWT_SECRET="$(openssl rand -hex 32)"')
    return [
        *steps,
        f"maniflex init {target}",
        'alembic revision --autogenerate -m "First tables"',
        "alembic upgrade head",
        f"uvicorn {target}",
    ]
