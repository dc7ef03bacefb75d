"""Reads a blueprint, and reports all its mistakes together."""

import re
from pathlib import Path

from fastapi_maniflex.blueprints.document import Node, read_document
from fastapi_maniflex.blueprints.fields import STRING_LENGTH, read_field
from fastapi_maniflex.blueprints.relations import connect
from fastapi_maniflex.blueprints.report import Report, Unreadable
from fastapi_maniflex.blueprints.sections import Section, flag, name
from fastapi_maniflex.blueprints.spec import TENANT_FIELD, Blueprint, Entity, Field

_ENTITY_KEYS = (
    *("name", "fields", "table", "soft_delete", "multi_tenant"),
    *("owner_field", "access", "crud", "mcp"),
)
_OPERATIONS = ("read", "create", "update", "delete")
_IDENTIFYING = ("string", "text", "int", "uuid", "relation")
_SYSTEM_COLUMNS = ("cmax", "cmin", "ctid", "tableoid", "xmax", "xmin")
_SYSTEM_TABLES = ("alembic_version", "maniflex_", "pg_", "sqlite_")


def read_blueprint(report: Report) -> Blueprint | None:
    """What could be read. It is fit to generate from only if the report has no problems."""
    try:
        top = Section(read_document(report), "a blueprint", report, ("entities", "app"), needs=["entities"])
        app = Section(
            top.nodes.get("app", Node(1, {})), "'app'", report, ("name", "output_dir", "api_prefix")
        )
        blueprint = Blueprint(
            title=app.get("name", _title),
            output_dir=app.get("output_dir", _folder),
            api_prefix=app.get("api_prefix", _prefix),
            entities=[entity for node in top.items("entities") if (entity := _entity(node, report))],
        )
        _check_entity_names(blueprint, report)
        connect(blueprint.entities, report)
    except Unreadable:
        return None
    return blueprint


def _title(text: str) -> str:
    if not text.strip():
        raise ValueError("text that is not blank")
    return text


def _folder(text: str) -> str:
    # The file may be somebody else's, so it cannot choose a place outside the project.
    try:
        is_inside = text.isprintable() and Path(text).resolve().is_relative_to(Path.cwd().resolve())
    except (OSError, RuntimeError):
        is_inside = False
    if not is_inside:
        raise ValueError("a folder inside the current one. For any other, use --out")
    return text


def _prefix(text: str) -> str:
    if not re.fullmatch(r"(/[\w-][\w.-]*)+", text, re.ASCII):
        raise ValueError("a path like /api, with no slash at its end")
    return text


def _permission(text: str) -> str:
    if not text.isprintable() or " " in text:
        raise ValueError("one permission, like posts:write")
    return text


def _entity(node: Node, report: Report) -> Entity | None:
    section = Section(node, "an entity", report, _ENTITY_KEYS, needs=("name", "fields"))
    called = section.get("name", name) or ""
    entity = Entity(
        name=called,
        line=section.line_of("name"),
        table=section.get("table", name) or called,
        fields=[field for each in section.items("fields") if (field := read_field(each, report))],
        soft_delete=bool(section.get("soft_delete", flag)),
        multi_tenant=bool(section.get("multi_tenant", flag)),
        owner_field=section.get("owner_field", name),
        access=_access(section),
        has_access="access" in section.nodes,
        crud=section.get("crud", flag) is not False,
        mcp=bool(section.get("mcp", flag)),
    )
    if entity.mcp and not entity.crud:
        section.fault("mcp", "'mcp: true' needs the routes that 'crud: false' takes away. Change one")
    if entity.table.lower().startswith(_SYSTEM_TABLES):
        fault = f"The table name {entity.table!r} is kept for the database or its tools"
        report.add(section.nodes.get("table", node).line, f"{fault}. Choose another with 'table'")
    _add_scope_columns(entity, section)
    _check_field_names(entity, report)
    return entity if called else None


def _access(entity: Section) -> dict[str, str]:
    if "access" not in entity.nodes:
        return {}
    section = Section(entity.nodes["access"], "'access'", entity.report, _OPERATIONS)
    given = [key for key, node in section.nodes.items() if not node.is_null]
    return {key: permission for key in given if (permission := section.get(key, _permission))}


def _add_scope_columns(entity: Entity, section: Section) -> None:
    wanted = {
        "multi_tenant": TENANT_FIELD if entity.multi_tenant else None,
        "owner_field": entity.owner_field,
    }
    if entity.multi_tenant and entity.owner_field == TENANT_FIELD:
        section.fault("owner_field", f"{TENANT_FIELD!r} holds the tenant. Give the owner another column")
    for key, column in wanted.items():
        # With `id`, each row is its own owner.
        if column is None or column == "id":
            continue
        field = next((each for each in entity.fields if each.name == column), None)
        if field is None:
            line = section.line_of(key)
            entity.fields.append(
                Field(
                    name=column, line=line, type="string", required=True, max=STRING_LENGTH, is_implied=True
                )
            )
        elif field.many or (field.type and field.type not in _IDENTIFYING):
            section.fault(
                key, f"{column!r} cannot hold an id. Give it a type among {', '.join(_IDENTIFYING)}"
            )


def _check_field_names(entity: Entity, report: Report) -> None:
    inherited = ["id", "created_at", "updated_at", *["deleted_at"] * entity.soft_delete]
    seen: dict[str, Field] = {}
    for field in entity.fields:
        # SQLite ignores the case of names.
        if field.name.lower() in inherited:
            report.add(
                field.line, f"The column {field.name.lower()!r} is added for you. Remove or rename this"
            )
        elif field.name in _SYSTEM_COLUMNS:
            report.add(field.line, f"PostgreSQL keeps the column name {field.name!r} for itself. Rename this")
        elif (first := seen.setdefault(field.name.lower(), field)) is not field:
            report.add(field.line, f"The field {first.name!r} is on line {first.line} already. Rename one")


def _check_entity_names(blueprint: Blueprint, report: Report) -> None:
    names: dict[str, Entity] = {}
    tables: dict[str, Entity] = {}
    paths = ["/docs", "/redoc", *["/mcp"] * blueprint.has_mcp]
    for entity in blueprint.entities:
        if (first := names.setdefault(entity.name.lower(), entity)) is not entity:
            report.add(entity.line, f"The entity {first.name!r} is on line {first.line} already. Rename one")
        elif (first := tables.setdefault(entity.table.lower(), entity)) is not entity:
            report.add(
                entity.line, f"{first.name!r} has the table {first.table!r} already. Change one 'table'"
            )
        if entity.crud and (path := f"{blueprint.api_prefix or ''}/{entity.name}") in paths:
            report.add(
                entity.line, f"The app itself serves {path}. Rename this, or set 'api_prefix' in 'app'"
            )
