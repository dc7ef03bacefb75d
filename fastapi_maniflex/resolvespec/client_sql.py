"""The `ClientSql` feature, which opts a model in to SQL expressions from the client."""

from fastapi_maniflex.errors import requires_extra
from fastapi_maniflex.routing.registration import Registration
from fastapi_maniflex.setup.feature import Feature


class ClientSql(Feature):
    """Lets `computedColumns` and `customOperators` hold SQL over this model's readable columns."""

    def __init__(self) -> None:
        with requires_extra("resolvespec"):
            import sqlglot  # noqa: F401

    def _install(self, registration: Registration) -> None:
        registration.feature_options[ClientSql] = self
