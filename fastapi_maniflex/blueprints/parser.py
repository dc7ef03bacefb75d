"""Parses a blueprint, and reports all its problems together."""

import re
from pathlib import Path

from fastapi_maniflex.blueprints.document import Node, read_document
from fastapi_maniflex.blueprints.fields import STRING_LENGTH, read_field
from fastapi_maniflex.blueprints.relations import connect
from fastapi_maniflex.blueprints.report import BlueprintParseError, Report
from fastapi_maniflex.blueprints.sections import YamlSection, parse_bool, parse_name
from fastapi_maniflex.blueprints.spec import TENANT_FIELD, Blueprint, Entity, Field

_APP_KEYS = ("name", "output_dir", "api_prefix")
_ENTITY_KEYS = (
    *("name", "fields", "table", "soft_delete", "multi_tenant"),
    *("owner_field", "access", "crud", "mcp", "batch", "events"),
)
_OPERATIONS = ("read", "create", "update", "delete")
_ID_TYPES = ("string", "text", "int", "uuid", "relation")
_SYSTEM_COLUMNS = ("cmax", "cmin", "ctid", "tableoid", "xmax", "xmin")
_SYSTEM_TABLES = ("alembic_version", "maniflex_", "pg_", "sqlite_")


def read_blueprint(report: Report) -> Blueprint | None:
    """Parse the report's file, and return None after a fatal problem.

    The result may be incomplete. Generate code from it only if the report has no problems.
    """
    try:
        root = read_document(report)
        top = YamlSection(root, "a blueprint", report, ("entities", "app"), needs=["entities"])
        app = YamlSection(top.nodes.get("app", Node(1, {})), "'app'", report, _APP_KEYS)
        blueprint = Blueprint(
            title=app.get("name", _parse_title),
            output_dir=app.get("output_dir", _parse_folder),
            api_prefix=app.get("api_prefix", _parse_prefix),
            entities=[entity for node in top.items("entities") if (entity := _read_entity(node, report))],
        )
        _check_entity_names(blueprint, report)
        connect(blueprint.entities, report)
    except BlueprintParseError:
        return None
    return blueprint


def _parse_title(text: str) -> str:
    if not text.strip():
        raise ValueError("text that is not blank")
    return text


def _parse_folder(text: str) -> str:
    # The blueprint may be untrusted, so it must not choose a folder outside the project.
    try:
        is_inside = text.isprintable() and Path(text).resolve().is_relative_to(Path.cwd().resolve())
    except (OSError, RuntimeError):
        is_inside = False
    if not is_inside:
        raise ValueError("a folder inside the current one. For any other, use --out")
    return text


def _parse_prefix(text: str) -> str:
    if not re.fullmatch(r"(/[\w-][\w.-]*)+", text, re.ASCII):
        raise ValueError("a path like /api, with no slash at its end")
    return text


def _parse_permission(text: str) -> str:
    if not text.isprintable() or " " in text:
        raise ValueError("one permission, like posts:write")
    return text


def _read_entity(node: Node, report: Report) -> Entity | None:
    """Parse an entity and report its problems. Return None if it has no valid name."""
    section = YamlSection(node, "an entity", report, _ENTITY_KEYS, needs=("name", "fields"))
    name = section.get("name", parse_name) or ""
    crud = section.get("crud", parse_bool) is not False
    batch = section.get("batch", parse_bool)
    entity = Entity(
        name=name,
        line=section.line_of("name"),
        table=section.get("table", parse_name) or name,
        fields=[field for item in section.items("fields") if (field := read_field(item, report))],
        soft_delete=bool(section.get("soft_delete", parse_bool)),
        multi_tenant=bool(section.get("multi_tenant", parse_bool)),
        owner_field=section.get("owner_field", parse_name),
        access=_read_access(section),
        has_access="access" in section.nodes,
        crud=crud,
        batch=crud if batch is None else batch,
        events=bool(section.get("events", parse_bool)),
        mcp=bool(section.get("mcp", parse_bool)),
    )
    for key in ("mcp", "batch", "events"):
        if not entity.crud and getattr(entity, key):
            section.reject(key, f"'{key}: true' needs the routes that 'crud: false' takes away. Change one")
    if entity.table.lower().startswith(_SYSTEM_TABLES):
        reason = f"The table name {entity.table!r} is kept for the database or its tools"
        report.add(section.nodes.get("table", node).line, f"{reason}. Choose another with 'table'")
    _add_scope_columns(entity, section)
    _check_field_names(entity, report)
    return entity if name else None


def _read_access(entity: YamlSection) -> dict[str, str]:
    """Return the permission that each operation requires, leaving out blank ones."""
    if "access" not in entity.nodes:
        return {}
    section = YamlSection(entity.nodes["access"], "'access'", entity.report, _OPERATIONS)
    operations = [key for key, node in section.nodes.items() if not node.is_null]
    return {key: permission for key in operations if (permission := section.get(key, _parse_permission))}


def _add_scope_columns(entity: Entity, section: YamlSection) -> None:
    """Add the tenant and owner columns if they are not listed, and check their types if they are."""
    scope_columns = {
        "multi_tenant": TENANT_FIELD if entity.multi_tenant else None,
        "owner_field": entity.owner_field,
    }
    if entity.multi_tenant and entity.owner_field == TENANT_FIELD:
        section.reject("owner_field", f"{TENANT_FIELD!r} holds the tenant. Give the owner another column")
    for key, column in scope_columns.items():
        # With `id`, each row is its own owner.
        if column is None or column == "id":
            continue
        field = next((field for field in entity.fields if field.name == column), None)
        if field is None:
            line = section.line_of(key)
            field = Field(name=column, line=line, type="string", required=True, max=STRING_LENGTH)
            field.is_implied = True
            entity.fields.append(field)
        elif field.many or (field.type and field.type not in _ID_TYPES):
            section.reject(key, f"{column!r} cannot hold an id. Give it a type among {', '.join(_ID_TYPES)}")


def _check_field_names(entity: Entity, report: Report) -> None:
    """Report field names that are inherited, reserved or duplicated."""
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
    """Report duplicate entity or table names, and paths that the app itself serves."""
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
