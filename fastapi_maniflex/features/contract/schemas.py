"""The `Schemas` feature: read requests and write responses with the app's own classes."""

from typing import Any, TypeVar

from pydantic import BaseModel
from sqlalchemy import inspect

from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.model.output.page_schema import PageSchema
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.types.annotations import is_subclass
from fastapi_maniflex.model.types.app_classes import input_keys
from fastapi_maniflex.model.types.forward_references import complete_class
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Schemas(Feature):
    """Uses the app's own pydantic or SQLModel classes, which appear in OpenAPI under their own names.

    Args:
        create: The body of a create. A client cannot set a column that it lacks.
        update: The body of an update. It defaults to `create`, with every field optional.
        read: A row in every kind of output. A client cannot see, filter or sort by a field that it lacks.
        list: A row in a list. It defaults to `read`.
        page: The whole response of a list, such as `ItemsPublic(data, count)`. Only this suits `mfx.use`.
    """

    def __init__(
        self,
        *,
        create: type[BaseModel] | None = None,
        update: type[BaseModel] | None = None,
        read: type[BaseModel] | None = None,
        list: type[BaseModel] | None = None,
        page: type[BaseModel] | None = None,
    ) -> None:
        given = {"create": create, "update": update, "read": read, "list": list, "page": page}
        self._classes = {role: cls for role, cls in given.items() if cls is not None}
        for role, cls in self._classes.items():
            if not is_subclass(cls, BaseModel):
                raise ConfigurationError(f"Schemas: {role}= takes a pydantic or SQLModel class, not {cls!r}")

    def _install(self, registration: Registration) -> None:
        classes = registration.app_classes
        for role, cls in self._classes.items():
            if role in classes and classes[role] is not cls:
                registration.problems.append(f"{registration.name}: two Schemas give {role}=. Keep one")
            elif cls is not registration.cls and inspect(cls, raiseerr=False) is not None:
                registration.problems.append(
                    f"{registration.name}: {role}={cls.__name__} is another table. Use a plain class"
                )
            else:
                classes[role] = cls
        if "page" in self._classes:
            self._use_page(registration)
        if (read := self._classes.get("read")) is not None and registration.model is not None:
            shown = {
                key
                for name, info in read.model_fields.items()
                if not info.exclude
                for key in (name, *input_keys(name, info))
            }
            for name in registration.model.fields.keys() - shown:
                # A file is output too.
                registration.extra_routes.pop(f"download_{name}", None)

    def _install_shared(self, registration: Registration) -> None:
        if self._classes.keys() - {"page"}:
            registration.host.problems.append(
                "mfx.use(Schemas(...)) takes only page=. Pass the other classes to one resource's use()"
            )
        elif self._classes and "page" not in registration.app_classes and registration.cls is not App:
            self._use_page(registration)

    def _use_page(self, registration: Registration) -> None:
        try:
            complete_class(self._classes["page"])
            page = registration.extensions.page = PageSchema(self._classes["page"])
        except ConfigurationError as error:
            registration.problems += error.problems
            return
        row_type: Any = page.row_type
        if not (row_type is Any or isinstance(row_type, TypeVar) or is_subclass(row_type, BaseModel)):
            registration.problems.append(f"{page.cls.__name__}: the rows must be of a pydantic class")
