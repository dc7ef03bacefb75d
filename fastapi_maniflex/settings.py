"""`Settings`: the options that differ from one deployment to the next."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PositiveInt, ValidationError

from fastapi_maniflex.errors import ConfigurationError, hint, requires_extra

Seconds = Annotated[float, Field(gt=0, le=86_400)]
# For a limit that 0 switches off.
SecondsOrOff = Annotated[float, Field(ge=0, le=86_400)]

_PREFIX = "MFX_"
# These shape an engine, so they need one that the library makes.
ENGINE_SETTINGS = frozenset(
    {"replica_url", "pool_size", "replica_pool_size", "pool_timeout", "pool_recycle", "pgbouncer"}
    | {"statement_timeout", "lock_timeout", "idle_transaction_timeout", "application_name", "database_schema"}
)


class Settings(BaseModel):
    """Deployment options. Pass one to `Maniflex(settings=...)`. Times are in seconds."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    database_url: str | None = Field(default=None, repr=False)
    replica_url: str | None = Field(default=None, repr=False)
    auto_migrate: bool = False
    pool_size: PositiveInt = 10
    replica_pool_size: PositiveInt = 10
    pool_timeout: Seconds = 30
    pool_recycle: Seconds = 1800
    statement_timeout: SecondsOrOff = 30
    lock_timeout: Seconds = 5
    idle_transaction_timeout: SecondsOrOff = 60
    query_timeout: SecondsOrOff = 0
    application_name: str | None = Field(default=None, pattern=r"^[A-Za-z0-9 _.:/-]{1,63}$")
    database_schema: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,62}$")
    pgbouncer: bool = False
    service_name: str | None = Field(default=None, pattern=r"^[A-Za-z0-9_.:/-]{1,63}$")
    shutdown_timeout: SecondsOrOff = 30
    trace: bool = False
    fast_paths: bool = True

    def __init__(self, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            # Not pydantic's own text, which repeats the value. That may be a URL with a password.
            raise ConfigurationError(*(self._explained(problem) for problem in error.errors())) from None

    @classmethod
    def _explained(cls, problem: Any) -> str:
        """Describe one validation error without repeating the value."""
        name = str(problem["loc"][0])
        fault = (
            problem["msg"]
            if name in cls.model_fields
            else f"It does not exist; {hint(name, cls.model_fields)}"
        )
        return f"The setting {name} ({_PREFIX}{name.upper()}): {fault}"

    @classmethod
    def from_env(cls, env_file: str | Path | None = None, **defaults: Any) -> Self:
        """Read `DATABASE_URL` and `MFX_*`. They win over `env_file`, and that over `defaults`."""
        with requires_extra("settings"):
            from pydantic_settings import BaseSettings, DotEnvSettingsSource, EnvSettingsSource
        values = {}
        for source in DotEnvSettingsSource(BaseSettings, env_file=env_file), EnvSettingsSource(BaseSettings):
            found = {name.upper(): value for name, value in source.env_vars.items() if value}
            if "DATABASE_URL" in found:
                values["database_url"] = found["DATABASE_URL"]
            for name, value in found.items():
                if name.startswith(_PREFIX) and not name.startswith(f"{_PREFIX}KEY_"):
                    values[name.removeprefix(_PREFIX).lower()] = value
        return cls(**defaults | values)
