"""Decides how each table is served: its class, its path, its relations and what it hides."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field

from fastapi_maniflex.blueprints.names import (
    NOT_A_CLASS,
    NOT_AN_ATTRIBUTE,
    escape_prefix,
    singular,
    unique_name,
)
from fastapi_maniflex.model.mixins import Model
from fastapi_maniflex.model.naming import plural_name, snake_case
from fastapi_maniflex.model.types.kinds import Kind
from fastapi_maniflex.reflection.tables import ColumnInfo, ForeignKeyInfo, TableInfo
from fastapi_maniflex.setup.sensitive_names import credential_named, is_account_named

# Names that the generated modules use, besides those of a blueprint's.
_USED_NAMES = {
    "App",
    "Aggregate",
    "Export",
    "NamedType",
    "Public",
    "SQLModel",
    "bytes",
    "mysql",
    "postgresql",
    "sa",
}
_NOT_AN_ATTRIBUTE = (NOT_AN_ATTRIBUTE - Model.model_fields.keys()) | _USED_NAMES
# Nobody has looked at these columns, so more names count as credentials than in an app's own models.
_SECRET = re.compile("passw")
_ACCOUNT_SECRET = re.compile(r"passw|(^|_)(pass|pw|hash|activation_key)_?$")


@dataclass(eq=False)
class RelationPlan:
    """One side of a foreign key. With `link`, it goes on through that foreign key of a link table."""

    name: str
    key: ForeignKeyInfo
    child: TableInfo
    is_from_child: bool
    to_many: bool
    link: ForeignKeyInfo | None = None

    @property
    def target(self) -> TableInfo:
        if self.link is not None:
            return self.link.target
        return self.key.target if self.is_from_child else self.child


@dataclass(eq=False)
class TablePlan:
    table: TableInfo
    class_name: str
    path: str
    attributes: dict[ColumnInfo, str] = field(default_factory=dict)
    # The name of each column in the API.
    public_names: dict[ColumnInfo, str] = field(default_factory=dict)
    hidden: set[ColumnInfo] = field(default_factory=set)
    relations: list[RelationPlan] = field(default_factory=list)

    @property
    def key(self) -> list[str]:
        """The columns that the class has as its key. Without a real one, they only order the rows."""
        shown = [name for name in self.table.ordered_columns if self.table.columns[name] not in self.hidden]
        return self.table.row_key or shown or self.table.ordered_columns

    def operations(self, *, may_write: bool) -> list[str] | None:
        """Return the operations to serve, or None for all of them."""
        table = self.table
        if not table.row_key or any(table.columns[name] in self.hidden for name in table.row_key):
            return ["list"]
        if table.is_view or not may_write:
            return ["list", "read"]
        needs_secret = any(
            not (each.reflected["nullable"] or each.reflected["default"]) for each in self.hidden
        )
        return ["list", "read", "update", "delete"] if needs_secret else None


Plans = dict[TableInfo, TablePlan]


def plan_tables(tables: list[TableInfo]) -> Plans:
    classes = {*NOT_A_CLASS, *_USED_NAMES}
    paths: set[str] = set()
    plans = {}
    for table in tables:
        *words, last = _identifier(table.name, "table").split("_")
        class_name = "".join(word.capitalize() for word in [*words, singular(last)])
        path = unique_name(re.sub(r"\W+", "_", table.name), "_", paths)
        plans[table] = TablePlan(table, unique_name(class_name, "Row", classes), f"/{path}")
    taken = {}
    for table, plan in plans.items():
        taken[table] = _name_columns(plan, {*_NOT_AN_ATTRIBUTE, *classes.intersection(_USED_NAMES)})
        plan.hidden = _credentials(plan)
    for table, plan in plans.items():
        for key in table.foreign_keys:
            if plans[key.target].hidden.intersection(key.target_columns):
                plan.hidden.update(key.columns)
    for table in tables:
        _add_relations(table, plans, taken)
    return plans


def _identifier(name: str, fallback: str) -> str:
    """Return a name in snake case that Python and pydantic accept."""
    letters = "".join(c if f"a{c}".isidentifier() else "_" for c in unicodedata.normalize("NFKC", name))
    text = re.sub("_+", "_", snake_case(letters)).strip("_")
    return (
        text if text.isidentifier() and text.capitalize().isidentifier() else f"{fallback}_{text}".rstrip("_")
    )


def _name_columns(plan: TablePlan, taken: set[str]) -> set[str]:
    """Choose each column's attribute and public name, and return all the names that are then in use."""
    public_names: set[str] = set()
    for name, column in plan.table.columns.items():
        # These characters have a meaning in a filter or a sort.
        plan.public_names[column] = unique_name(re.sub(r"[.,:]", "_", name.strip()) or "_", "_", public_names)
    for name, column in plan.table.columns.items():
        # SQLAlchemy also finds a column by its own name, so an attribute must not have that of another.
        others = (public_names | plan.table.columns.keys()) - {name, plan.public_names[column]}
        plan.attributes[column] = unique_name(escape_prefix(_identifier(name, "column")), "_", taken | others)
        taken.add(plan.attributes[column])
    return taken | public_names | plan.table.columns.keys()


def _credentials(plan: TablePlan) -> set[ColumnInfo]:
    referring = {column for key in plan.table.foreign_keys for column in key.columns}
    in_account = is_account_named(plan.class_name, plan.attributes.values())
    return {
        column
        for column, name in plan.attributes.items()
        if column not in referring
        and (
            credential_named(plan.class_name, name.rstrip("_"), column.kind, in_account=in_account)
            or (
                column.kind in (Kind.TEXT, Kind.BYTES)
                and (_ACCOUNT_SECRET if in_account else _SECRET).search(name)
            )
        )
    }


def _add_relations(child: TableInfo, plans: Plans, taken: dict[TableInfo, set[str]]) -> None:
    """Add both sides of each of a table's foreign keys, and a many-to-many relation if it is a link table."""

    def add(owner: TableInfo, name: str, relation: RelationPlan) -> None:
        relation.name = unique_name(escape_prefix(name), "_row" + "s" * relation.to_many, taken[owner])
        plans[owner].relations.append(relation)

    plan = plans[child]
    keys = list({(*key.columns, key.target): key for key in child.foreign_keys}.values())
    targets = Counter(key.target for key in keys)
    stems = {key: _stem(key, plan, plans) for key in keys}
    for key in keys:
        add(child, stems[key], RelationPlan("", key, child, is_from_child=True, to_many=False))
        is_unique = any(set(names) == {column.name for column in key.columns} for names in child.unique_sets)
        name = snake_case(plan.class_name) if is_unique else plural_name(plan.class_name)
        if targets[key.target] > 1 or key.target is child:
            name += f"_by_{stems[key]}"
        add(key.target, name, RelationPlan("", key, child, is_from_child=False, to_many=not is_unique))
    joined = sorted(column.name for key in keys for column in key.columns)
    # A link table may also have a key of its own, as Django's do.
    has_only_links = joined == sorted(child.columns.keys() - ({"id"} - set(joined)))
    if len(keys) == 2 and (has_only_links or joined == sorted(child.primary_key)):
        for key, link in (keys, keys[::-1]):
            name = plural_name(stems[link])
            add(key.target, name, RelationPlan("", key, child, is_from_child=False, to_many=True, link=link))


def _stem(key: ForeignKeyInfo, plan: TablePlan, plans: Plans) -> str:
    """Return the name for the row that a foreign key refers to: `author` for `author_id`."""
    name = plan.attributes[key.columns[0]].rstrip("_")
    if len(key.columns) > 1 or name == "id" or len(name) == 1:
        return snake_case(plans[key.target].class_name)
    return name.removesuffix("_id")
