"""What migrations and workbooks do when a private name of Alembic, SQLAlchemy or openpyxl is renamed."""

import io
import re
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pytest
import sqlalchemy as sa
from alembic.autogenerate.api import AutogenContext
from alembic.operations import Operations, ops
from alembic.runtime.migration import MigrationContext
from openpyxl import Workbook

from fastapi_maniflex import _compat
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.migrations.executor import OperationExecutor


def load(module, name=None):
    """Load a copy of a module of `_compat`, which looks for `name` under another spelling."""
    source = (Path(_compat.__file__).parent / f"{module}.py").read_text()
    if name is not None:
        source, count = re.subn(rf"(?<!\w){re.escape(name)}(?!\w)", f"{name}_renamed", source)
        assert count
    namespace = {"__name__": __name__}
    exec(source, namespace)
    return SimpleNamespace(**namespace)


def offline(**options):
    options |= {"as_sql": True, "output_buffer": io.StringIO(), "sqlalchemy_module_prefix": "sa."}
    return MigrationContext.configure(dialect_name="postgresql", opts=options)


def use_alembic(names):
    context = offline(revision_context=SimpleNamespace(command_args={"autogenerate": True}))
    rendering = AutogenContext(context, autogenerate=False)
    assert names.render_type(sa.Integer(), rendering) == "sa.Integer()"
    assert names.render_batch_step(ops.DropColumnOp("t", "a"), rendering) == ["batch_op.drop_column('a')"]
    assert names.is_autogenerating(context)
    assert not names.caller_began_transaction(context)
    with Operations(context).batch_alter_table("t") as batch:
        batch.alter_column("a", type_=sa.Text)
        assert isinstance(names.batch_changes(batch).new_types["a"], sa.Text)


def use_sqlalchemy(names):
    column = sa.Column("a", sa.Integer().with_variant(sa.Text(), "sqlite"), default=lambda: 7)
    assert list(names.split_variants(column.type)[1]) == ["sqlite"]
    assert names.copy_column(column).name == "a"
    assert names.default_function(column.default)() == 7
    insert = sa.table("t", sa.column("a")).insert().from_select(["a"], sa.select(1))
    assert names.inserted_column_names(insert) == ["a"]


ALEMBIC = [
    "_repr_type",
    "_within_batch",
    "render_op",
    "command_args",
    "_in_external_transaction",
    "impl.batch",
]
SQLALCHEMY = ["_variant_mapping", "_copy", "_select_names", "__wrapped__"]


@pytest.mark.parametrize(
    ("package", "module", "use", "name"),
    [("alembic", "alembic", use_alembic, name) for name in [*ALEMBIC, "revision_context"]]
    + [("sqlalchemy", "sqlalchemy_schema", use_sqlalchemy, name) for name in SQLALCHEMY],
)
def test_a_renamed_name_is_reported_with_the_package_and_its_version(package, module, use, name):
    use(load(module))
    with pytest.raises(ConfigurationError, match=re.escape(f"{package} {version(package)}")):
        use(load(module, name))


@pytest.mark.parametrize("name", [None, "_writer"])
def test_a_discarded_sheet_leaves_no_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    sheet = Workbook(write_only=True).create_sheet()
    sheet.append([1])
    assert list(tmp_path.iterdir())
    load("openpyxl", name).discard_sheet(sheet)
    assert list(tmp_path.iterdir()) == []


def test_a_revision_creates_an_enum_type_once():
    context = offline()
    operations = Operations(context)
    OperationExecutor(operations).create_enum("mood", ["A"], None)
    operations.create_table("t", sa.Column("a", sa.Enum("A", name="mood", create_type=False)))
    assert context.output_buffer.getvalue().count("CREATE TYPE") == 1
