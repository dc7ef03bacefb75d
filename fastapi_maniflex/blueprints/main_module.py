"""Generates the source of `main.py`."""

from fastapi_maniflex.blueprints.columns import LIBRARY
from fastapi_maniflex.blueprints.names import PythonNames
from fastapi_maniflex.blueprints.source import (
    Brackets,
    Code,
    Imports,
    assignment,
    call,
    lines,
    prefixed,
    string,
)
from fastapi_maniflex.blueprints.spec import TENANT_FIELD, Blueprint, Entity
from fastapi_maniflex.model.naming import plural_name, snake_case

# Migrations import the app without the secret, so a missing secret rejects every token instead of raising.
_AUTH_SOURCE = """\
logger = logging.getLogger(__name__)

secret = os.environ.get("JWT_SECRET")
if not secret:
    logger.warning("JWT_SECRET is not set, so every token is refused")
tokens = JWTAuth(secret or secrets.token_urlsafe(32))
"""


def main_module(blueprint: Blueprint, names: PythonNames, models: str) -> str:
    """Return the source of `main.py`. `models` is the module to import the classes from."""
    imports = Imports(local_module=models)
    body = []
    options = {}
    if blueprint.has_auth:
        for module in "logging", "os", "secrets":
            imports.module(module)
        imports.name(f"{LIBRARY}.auth", "JWTAuth")
        body.append(_AUTH_SOURCE)
        options["auth"] = "tokens"
    body.append("# DATABASE_URL names another database.")
    body.append(f'settings = {imports.name(LIBRARY, "Settings")}.from_env(database_url="sqlite:///app.db")')
    if blueprint.has_uploads:
        storage = imports.name(f"{LIBRARY}.storage", "LocalStorage")
        body.append(f'storage = {storage}({imports.module("os")}.environ.get("UPLOADS", "uploads"))')
        options["storage"] = "storage"
    if blueprint.has_events:
        body.append("# This bus reaches the clients of one process. With several workers, use a broker's.")
        body.append(f"bus = {imports.name(f'{LIBRARY}.events', 'MemoryBus')}()")
    body += [*assignment("mfx", call(imports.name(LIBRARY, "Maniflex"), settings="settings", **options)), ""]
    for entity in blueprint.entities:
        body += _registration(entity, imports.name(models, names.classes[entity]), names, imports)
    title = {"title": string(blueprint.title)} if blueprint.title else {}
    prefix = {"prefix": string(blueprint.api_prefix)} if blueprint.api_prefix else {}
    body += ["", *assignment("app", call(imports.name("fastapi", "FastAPI"), **title))]
    body += lines(call("app.include_router", "mfx.router", **prefix))
    if blueprint.has_mcp:
        body.append(f'app.include_router({imports.name(f"{LIBRARY}.mcp", "mcp_router")}(mfx), prefix="/mcp")')
    return "\n".join(['"""The API: which tables it serves, and to whom."""', *imports.lines(), "", *body, ""])


def _registration(entity: Entity, name: str, names: PythonNames, imports: Imports) -> list[str]:
    """Return the lines of an entity's `mfx.register()` call."""
    options: dict[str, Code] = {}
    if not entity.crud:
        options["operations"] = "[]"
    if entity.name != plural_name(name):
        options["path"] = string(f"/{entity.name}")
    if entity.multi_tenant:
        options["tenant_field"] = string(TENANT_FIELD)
    if entity.owner_field:
        attributes = {field.name: names.attributes[field] for field in entity.fields}
        options["owner_field"] = string(attributes.get(entity.owner_field, entity.owner_field))
    if entity.access:
        rule = imports.name(LIBRARY, "HasPermission")
        rules = [prefixed(f"{string(op)}: ", call(rule, string(code))) for op, code in entity.access.items()]
        options["access"] = Brackets("{", rules, "}")
    features = []
    if entity.batch:
        features.append(f"{imports.name(LIBRARY, 'Batch')}()")
    if entity.events:
        features.append(f"{imports.name(f'{LIBRARY}.events', 'Emit')}(bus)")
        features.append(f"{imports.name(f'{LIBRARY}.realtime', 'EventStream')}(bus)")
    if entity.mcp:
        features.append(f"{imports.name(f'{LIBRARY}.mcp', 'McpTools')}()")
    registration = call("mfx.register", name, **options)
    if not features:
        return lines(registration)
    # The class names are all capitalized, so this cannot hide one of them.
    variable = f"{snake_case(name)}_resource"
    return [*assignment(variable, registration), *lines(call(f"{variable}.use", *features))]
