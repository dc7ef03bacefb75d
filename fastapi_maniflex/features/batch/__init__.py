"""The `Batch` feature: create, update or delete many rows in one request and one transaction."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pydantic import Field, create_model

from fastapi_maniflex.features.batch.handlers import create_many, delete_many, update_many
from fastapi_maniflex.features.batch.upserts import unique_keys
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.output.openapi_models import optional_definition
from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation, RoutePath
from fastapi_maniflex.pipeline.state.extensions import Action
from fastapi_maniflex.routing.openapi.parameters import (
    WHERE_DESCRIPTION,
    Parameter,
    code_list,
    query_parameter,
    row_parameters,
)
from fastapi_maniflex.routing.openapi.schemas import KEY_TYPE, lazy_schema
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature

_ROUTES: dict[Operation, tuple[str, Callable[..., Any], int]] = {
    Operation.CREATE: ("POST", create_many, 201),
    Operation.UPDATE: ("PATCH", update_many, 200),
    Operation.DELETE: ("DELETE", delete_many, 204),
}


class Batch(Feature):
    """Adds POST, PATCH and DELETE on `/_batch`, for each of create, update and delete that the model has."""

    def _install(self, registration: Registration) -> None:
        if registration.options.singleton or registration.operations.isdisjoint(_ROUTES):
            registration.problems.append(
                f"{registration.name}: Batch needs create, update or delete by key. Add one, or drop Batch"
            )
        self._install_shared(registration)

    def _install_shared(self, registration: Registration) -> None:
        if registration.options.singleton:
            return
        schemas = registration.schemas
        name = registration.name
        envelope = _list_schema(f"{name}BatchEnvelope", "data", schemas.record, lambda: None, {})
        item_schemas = {
            Operation.CREATE: schemas.create,
            Operation.UPDATE: schemas.keyed_update,
            Operation.DELETE: KEY_TYPE,
        }
        for operation, (method, handler, status) in _ROUTES.items():
            has_rows = operation is not Operation.DELETE
            is_create = operation is Operation.CREATE
            by_filter = {}
            statuses = {200: "With `upsert`: the rows, as for 201."} if is_create else {}
            if not is_create and Operation.LIST in registration.operations:
                by_filter = _filter_fields(schemas.update if has_rows else None)
                if not has_rows:
                    statuses = {200: "With `dry_run`: the keys of the rows that would be deleted."}
            body = _list_schema(
                f"{name}Batch{operation.title()}Body",
                "items" if has_rows else "ids",
                item_schemas[operation],
                lambda: registration.host.catalog().limits.batch_rows,
                by_filter,
            )
            route = Action(
                name=f"batch_{operation}",
                address=RoutePath(method, suffix="/_batch"),
                governed_by=operation,
                handler=handler,
                status_code=status,
                is_batch=True,
                options={
                    "summary": f"{operation.title()} many",
                    "description": "All of the rows, or none of them.",
                },
                body=body,
                statuses=statuses,
                response_model=envelope if has_rows else None,
                parameters=partial(_parameters, operation) if has_rows else None,
            )
            registration.add_route(route, "Batch")


def _list_schema(
    title: str, key: str, item: Any, max_length: Callable[[], int | None], alternative: dict[str, Any]
) -> Any:
    """Return a lazily built schema for an object that has a list of `item` under `key`.

    `alternative` defines the keys that the object may have in place of that list.
    """

    def build() -> Any:
        fields: dict[str, Any] = {key: (list[item], Field(max_length=max_length()))}
        if alternative:
            note = "Send either this or `where`."
            fields[key] = optional_definition(list[item], max_length=max_length(), description=note)
        return create_model(title, **fields, **alternative)

    return lazy_schema(title, build)


def _filter_fields(changes: Any) -> dict[str, Any]:
    """Define the keys of a batch by filter. `changes` is the schema of `set`, or None for a delete."""
    fields = {"where": optional_definition(dict[str, Any], description=WHERE_DESCRIPTION)}
    if changes is not None:
        fields["set"] = optional_definition(changes)
    note = "With `where`: try every row, and store nothing."
    return fields | {"dry_run": optional_definition(bool, description=note)}


def _parameters(operation: Operation, model: ModelSpec, limits: Limits) -> list[Parameter]:
    """Return a batch route's query parameters for OpenAPI."""
    parameters = row_parameters(model, limits)
    keys = [
        ",".join(field.public_name for field in key)
        for key in unique_keys(model)
        if all((field.writable or key == model.key) and field.readable for field in key)
    ]
    if operation is Operation.CREATE and keys:
        description = f"Update the rows that exist by this unique key, and answer 200: {code_list(keys)}."
        parameters.append(query_parameter("upsert", description, type="string"))
    return parameters
