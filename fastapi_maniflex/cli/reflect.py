"""Write SQLModel classes and their app for an existing database."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastapi_maniflex.blueprints.project import plan_file, write
from fastapi_maniflex.cli.database import add_database_options, database_url, read_plans
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.reflection.modules import main_module, models_module


def add_options(parser: ArgumentParser) -> None:
    add_database_options(parser)
    parser.add_argument("--out", metavar="FOLDER", default=".", help="where to write (default: here)")
    parser.add_argument("--force", action="store_true", help="overwrite files that differ")


def run(options: Namespace) -> int:
    url = database_url(options.database)
    plans = read_plans(url)
    folder = Path(options.out)
    models = ".models" if (folder / "__init__.py").exists() else "models"
    try:
        files = [
            plan_file(folder / "models.py", models_module(plans)),
            plan_file(folder / "main.py", main_module(plans, url, models, may_write=options.write)),
        ]
        for file in files:
            if file.action == "overwrite" and not options.force:
                raise ConfigurationError(f"{file.path} exists, so nothing was written. Use --out or --force")
        write(files, folder)
    except OSError as error:
        raise ConfigurationError(f"{error.filename or folder} cannot be written: {error.strerror}") from None
    print(
        f"Wrote {len(plans)} classes to {files[0].path}, and their app to {files[1].path}.",
        "Set DATABASE_URL if the database has a password, and start the app there with: uvicorn main:app",
        sep="\n",
    )
    return 0
