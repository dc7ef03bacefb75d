"""The default sort order of a model's list."""

from fastapi_maniflex.model.spec import ModelSpec
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class DefaultSort(Feature):
    """Orders lists that have no `?sort=`, as in `DefaultSort("pinned:desc,created_at:desc")`."""

    _must_match_a_model = True
    _applies_once = True

    def __init__(self, sort: str) -> None:
        self._sort = sort

    def _applies_to(self, model: ModelSpec) -> bool:
        return all(term.partition(":")[0].strip() in model.fields for term in self._sort.split(","))

    def _install(self, registration: Registration) -> None:
        registration.default_sort = self._sort
