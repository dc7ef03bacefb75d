"""Writes the source of the classes and of the app for a reflected database."""

from collections.abc import Iterator

from sqlalchemy import URL

from fastapi_maniflex.blueprints.source import (
    INDENT,
    Brackets,
    Code,
    Imports,
    assignment,
    call,
    lines,
    literal,
    string,
)
from fastapi_maniflex.migrations.expressions import escape_colons
from fastapi_maniflex.reflection.column_source import (
    NAMED_TYPE,
    annotation_source,
    column_source,
    index_source,
    is_generated,
    key_options,
    keywords,
    targets_of,
)
from fastapi_maniflex.reflection.plan import Plans, RelationPlan, TablePlan
from fastapi_maniflex.reflection.tables import ColumnInfo, ForeignKeyInfo, TableInfo

_LIBRARY = "fastapi_maniflex"


def models_module(plans: Plans) -> str:
    """Return the source of a module with a SQLModel class for each table and view."""
    imports = Imports()
    imports.module("sqlalchemy", "sa")
    blocks = ["\n".join(_class_lines(plan, plans, imports)) for plan in plans.values()]
    if any(column.type_name is not None for table in plans for column in table.columns.values()):
        blocks.insert(0, NAMED_TYPE)
    head = "\n".join(['"""The tables and views of the database."""', *imports.lines()])
    return "\n\n\n".join([head, *blocks]) + "\n"


def _class_lines(plan: TablePlan, plans: Plans, imports: Imports) -> Iterator[str]:
    table = plan.table
    yield f"class {plan.class_name}({imports.name('sqlmodel', 'SQLModel')}, table=True):"
    yield from assignment("__tablename__", string(table.name), INDENT)
    if arguments := list(_table_arguments(table)):
        yield from assignment("__table_args__", Brackets("(", arguments, ")"), INDENT)
    if not table.primary_key:
        key = [plan.attributes[table.columns[name]] for name in plan.key]
        yield f"{INDENT}# The database has no primary key here, and a class needs one."
        yield from assignment("__mapper_args__", literal({"primary_key": key}), INDENT)
    yield ""
    for column in table.columns.values():
        yield from _field_lines(column, plan, imports)
    if plan.relations:
        yield ""
    for relation in plan.relations:
        target = string(plans[relation.target].class_name)
        wrapper = "list" if relation.to_many else imports.name("typing", "Optional")
        value = call(imports.name("sqlmodel", "Relationship"), **_relationship_options(relation, plans))
        yield from assignment(f"{relation.name}: {wrapper}[{target}]", value, INDENT)


def _field_lines(column: ColumnInfo, plan: TablePlan, imports: Imports) -> list[str]:
    attribute = plan.attributes[column]
    annotation = annotation_source(column, imports)
    options: dict[str, Code] = {}
    may_be_null = column.reflected["nullable"] and column.name not in plan.table.primary_key
    if may_be_null or is_generated(column, plan.table):
        annotation += "" if annotation == "Any" else " | None"
        options["default"] = "None"
    if column in plan.hidden:
        annotation = (
            f"{imports.name('typing', 'Annotated')}[{annotation}, {imports.name(_LIBRARY, 'Hidden')}]"
        )
    if plan.public_names[column] != attribute:
        options["alias"] = string(plan.public_names[column])
    options["sa_column"] = column_source(column, plan.table, attribute, imports)
    return assignment(
        f"{attribute}: {annotation}", call(imports.name("sqlmodel", "Field"), **options), INDENT
    )


def _table_arguments(table: TableInfo) -> Iterator[Code]:
    if table.primary_key != [name for name in table.columns if name in table.primary_key]:
        yield call("sa.PrimaryKeyConstraint", *map(string, table.primary_key))
    for key in table.foreign_keys:
        if key.is_declared and len(key.columns) > 1:
            columns = literal([column.name for column in key.columns])
            yield call("sa.ForeignKeyConstraint", columns, literal(targets_of(key)), **key_options(key))
    for unique in table.uniques:
        options = keywords({"name": unique["name"], **unique.get("dialect_options", {})})
        yield call("sa.UniqueConstraint", *map(string, unique["column_names"]), **options)
    for check in table.checks:
        sql = string(escape_colons(check["sqltext"]))
        yield call("sa.CheckConstraint", sql, **keywords({"name": check["name"]}))
    yield from map(index_source, table.indexes)
    if table.comment:
        yield literal({"comment": table.comment})


def _relationship_options(relation: RelationPlan, plans: Plans) -> dict[str, Code]:
    key = relation.key
    child = relation.child
    if relation.link is not None:
        joins = {"primaryjoin": _join(key, child, plans), "secondaryjoin": _join(relation.link, child, plans)}
        items: list[Code] = [f'"secondary": lambda: {plans[child].class_name}.__table__']
        items += [f"{string(name)}: {string(sql)}" for name, sql in joins.items()]
        return {"sa_relationship_kwargs": Brackets("{", [*items, '"viewonly": True'], "}")}
    options: dict[str, Code] = {}
    more: dict[str, object] = {}
    others = [other for other in child.foreign_keys if other is not key]
    pair = {child, key.target}
    between = [each for table in pair for each in table.foreign_keys if {table, each.target} == pair]
    if len(between) > 1 or len(pair) == 1 or not key.is_declared:
        remote = None if len(pair) > 1 else "target" if relation.is_from_child else "child"
        more["primaryjoin"] = _join(key, child, plans, remote)
    # SQLAlchemy lets only one relationship write to a column.
    if not key.is_declared or any(set(other.columns) & set(key.columns) for other in others):
        more["viewonly"] = True
    else:
        opposite = next(
            each
            for each in plans[relation.target].relations
            if each.key is key and each.link is None and each is not relation
        )
        options["back_populates"] = string(opposite.name)
        if not relation.is_from_child:
            # What a delete does to these rows is left to the database's own rule.
            options["passive_deletes"] = string("all")
    return options | ({"sa_relationship_kwargs": literal(more)} if more else {})


def _join(key: ForeignKeyInfo, child: TableInfo, plans: Plans, remote: str | None = None) -> str:
    """Return a foreign key's join condition. In a join of a table to itself, `remote` names the far side."""

    def side(table: TableInfo, column: ColumnInfo, name: str) -> str:
        attribute = f"{plans[table].class_name}.{plans[table].attributes[column]}"
        return f"remote({attribute})" if name == remote else attribute

    terms = [
        f"foreign({side(child, local, 'child')}) == {side(key.target, referred, 'target')}"
        for local, referred in zip(key.columns, key.target_columns, strict=True)
    ]
    return terms[0] if len(terms) == 1 else f"and_({', '.join(terms)})"


def main_module(plans: Plans, url: URL, models: str, *, may_write: bool) -> str:
    """Return the source of the app. `models` is the name by which it imports the classes."""
    imports = Imports(models)
    for name in ("Aggregate", "Export", "Filterable", "Maniflex", "Public", "Sortable"):
        imports.name(_LIBRARY, name)
    imports.name(f"{_LIBRARY}.admin", "admin_router")
    imports.name("fastapi", "FastAPI")
    imports.module("os")
    # A password stays out of the source.
    has_secret = url.password is not None or any("password" in name for name in url.query)
    default = call("os.environ.get", '"DATABASE_URL"', string(url.render_as_string()))
    body = [
        'MARKERS = {"*": [Filterable, Sortable]}',
        "",
        *assignment("mfx", call("Maniflex", 'os.environ["DATABASE_URL"]' if has_secret else default)),
        "mfx.use(Aggregate(), Export())",
    ]
    for plan in plans.values():
        options = keywords({"path": plan.path, "operations": plan.operations(may_write=may_write)})
        body += lines(
            call("mfx.register", imports.name(models, plan.class_name), **options, fields="MARKERS")
        )
    panel = call("admin_router", "mfx", access="Public", **keywords({"read_only": not may_write}))
    body += [
        "",
        "app = FastAPI()",
        'app.include_router(mfx.router, prefix="/api")',
        *lines(call("app.include_router", panel, prefix='"/admin"')),
    ]
    docstring = '"""The API of the database. It has no login, so add `auth=` before others can reach it."""'
    return "\n".join([docstring, *imports.lines(), "", *body]) + "\n"
