"""The restore route, which undoes a soft delete."""

from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.operations import Operation
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class Restore(Feature):
    """Adds `POST /{key}/restore`, which has the same access rules as the delete route."""

    def _applies_to(self, model: ModelSpec) -> bool:
        return model.deletion_mark is not None

    def _install(self, registration: Registration) -> None:
        registration.operations.add(Operation.RESTORE)
        if registration.model is not None:
            registration.model.is_restorable = True
