"""The same item routes, generated."""

from examples.items.core import create_app, get_current_user, get_db
from examples.items.models import Item, ItemCreate, ItemPublic, ItemsPublic, ItemUpdate, Message
from fastapi_maniflex import HasRole, Limits, Maniflex, RouteOptions, Schemas, Style
from fastapi_maniflex.auth import from_user

auth = from_user(get_current_user, user_id="id", roles=lambda user: ["admin"] if user.is_superuser else [])
mfx = Maniflex(session=get_db, auth=auth, limits=Limits(default_page_size=100))
mfx.use(Style(envelope=False, errors="detail", update_method="PUT", offset_param="skip", trailing_slash=True))

items = mfx.register(Item, owner_field="owner_id", access={"manage_all": HasRole("admin")}).use(
    Schemas(create=ItemCreate, update=ItemUpdate, read=ItemPublic, page=ItemsPublic),
    RouteOptions("list", name="read_items"),
    RouteOptions("create", status_code=200),
    RouteOptions("delete", response_body=Message(message="Item deleted successfully")),
    RouteOptions(
        ["read", "update", "delete"], not_found="Item not found", forbidden="Not enough permissions"
    ),
)

app = create_app(items.router)
