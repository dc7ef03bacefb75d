"""Fields that the database computes."""

from typing import Any

from sqlalchemy import ColumnElement, Select

from fastapi_maniflex.db.sql.scope import parenthesized, stray_tables
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.markers import Filterable, Sortable
from fastapi_maniflex.model.spec import ModelSpec, Sources
from fastapi_maniflex.model.types.kinds import UNORDERED
from fastapi_maniflex.model.virtual import column_type, virtual_field
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.computed_fields import marker_problems, markers_in, name_problems
from fastapi_maniflex.setup.feature import Feature


class Expression(Feature):
    """Adds a field that the database computes from a SQL expression.

    An example is `Expression("total", Line.price * Line.count, Annotated[int, Sortable])`. With `unscoped`,
    the access rules and scopes of the models that the expression reads do not apply.
    """

    def __init__(self, name: str, sql: Any, annotation: Any, *, unscoped: bool = False) -> None:
        if isinstance(sql, Select):
            sql = sql.scalar_subquery()
        sql = sql.__clause_element__() if hasattr(sql, "__clause_element__") else sql
        if not isinstance(sql, ColumnElement):
            raise ConfigurationError(
                f"Expression {name}: {sql!r} is not a SQLAlchemy expression. Write one like Line.price * 2"
            )
        self._name = name
        self._sql = parenthesized(sql)
        self._annotation = annotation
        self._unscoped = unscoped

    def _install_shared(self, registration: Registration) -> None:
        registration.problems.append(
            f"Expression {self._name} belongs to one model. Pass it to that resource's use()"
        )

    def _install(self, registration: Registration) -> None:
        if registration.model is not None:
            registration.problems += [
                f"{registration.name}.{self._name}: {problem}" for problem in self._add_to(registration.model)
            ]

    def _add_to(self, model: ModelSpec) -> list[str]:
        """Add the field to the model, or return the problems that prevent that."""
        markers = markers_in(self._annotation)
        problems = name_problems(model, self._name) + marker_problems(markers, also=(Filterable, Sortable))
        problems += [
            f"it names {table} without a join. Use a subquery"
            for table in set(stray_tables(self._sql, model))
        ]
        try:
            sql_type = column_type(self._annotation, self._sql.type)
        except ValueError as error:
            return [*problems, f"{error}. Give the expression one with type_coerce()"]
        sources = Sources(unscoped=self._unscoped)
        field = virtual_field(
            self._name, self._annotation, sql_type, expression=self._sql, markers=markers, sources=sources
        )
        field.public_name = model.alias_generator(self._name)
        if field.sortable and field.codec.kind in UNORDERED:
            problems.append(f"a {field.codec.kind} value has no order. Remove Sortable")
        if not problems:
            model.computed_markers[self._name] = markers
            model.add_expression(field)
        return problems
