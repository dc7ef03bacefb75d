"""Set up Alembic in the current folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fastapi_maniflex.app import Maniflex
from fastapi_maniflex.cli.project import Project
from fastapi_maniflex.errors import ConfigurationError

_INI = """\
[alembic]
script_location = %(here)s/{directory}
prepend_sys_path = %(here)s
path_separator = os
file_template = %%(year)d%%(month).2d%%(day).2d_%%(rev)s_%%(slug)s

[loggers]
keys = root, migration

[handlers]
keys = console

[formatters]
keys =

[logger_root]
level = WARNING
handlers = console

[logger_migration]
level = INFO
handlers =
qualname = alembic.runtime.migration

[handler_console]
class = StreamHandler
args = (sys.stderr,)
"""

_ENV = """\
{imports}

run_migrations({attribute})
"""

_REVISION = '''\
"""${message}"""

import sqlalchemy as sa
from alembic import op
${imports or ""}

revision = ${repr(up_revision)}
down_revision = ${repr(down_revision)}
branch_labels = ${repr(branch_labels)}
depends_on = ${repr(depends_on)}


def upgrade() -> None:
    ${upgrades or "pass"}


def downgrade() -> None:
    ${downgrades or "pass"}
'''


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--directory", default="alembic", help="where revisions go (default: alembic)")


def run(project: Project, options: Namespace) -> int:
    directory = Path(options.directory)
    attribute = _maniflex_attribute(project)
    imports = [
        f"from {project.module.__name__} import {attribute}",
        "from fastapi_maniflex.migrations import run_migrations",
    ]
    files = {
        Path("alembic.ini"): _INI.format(directory=directory.as_posix().replace("%", "%%")),
        directory / "env.py": _ENV.format(imports="\n".join(sorted(imports)), attribute=attribute),
        directory / "script.py.mako": _REVISION,
        # Git keeps no empty folder, and Alembic needs this one.
        directory / "versions" / ".gitkeep": "",
    }
    if directory.is_absolute():
        raise ConfigurationError("--directory should be relative to the current folder")
    for path in filter(Path.exists, files):
        raise ConfigurationError(
            f"{path} exists, so nothing was written. In an env.py that you have, pass "
            "**alembic_options(mfx, connection) to context.configure"
        )
    try:
        for path, text in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        for path in filter(Path.is_file, files):
            path.unlink()
        raise ConfigurationError(f"{error.filename} cannot be written: {error.strerror}") from None
    print(
        f"Wrote alembic.ini and {directory}. Next:",
        '  alembic revision --autogenerate -m "First tables"',
        "  alembic upgrade head",
        sep="\n",
    )
    return 0


def _maniflex_attribute(project: Project) -> str:
    """Return the name of the `Maniflex` object in the project's module, for `env.py` to import."""
    namespace = vars(project.module)
    names = [name for name in (project.attribute, *namespace) if isinstance(namespace[name], Maniflex)]
    if not names:
        raise ConfigurationError(
            f"{project.module.__name__} has no Maniflex object. Import it there, or name it"
        )
    return names[0]
