"""Collects an app's declarations, checks them all at once, and compiles them into the `Catalog`."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sqlalchemy import URL

from fastapi_maniflex import fast_paths
from fastapi_maniflex._compat.sqlalchemy_orm import check_mapper
from fastapi_maniflex.access.options import ancestors, build_access, parent_problems
from fastapi_maniflex.access.permissions import Rule
from fastapi_maniflex.access.session_setup import SetupFunctions
from fastapi_maniflex.db.connection.app_sessions import scope_to_requests
from fastapi_maniflex.db.connection.database import Database, DatabaseSource
from fastapi_maniflex.db.connection.engines import normalize_url
from fastapi_maniflex.db.sql.fulltext.schema import search_schema
from fastapi_maniflex.encryption.envelopes import Cipher
from fastapi_maniflex.errors import ConfigurationError
from fastapi_maniflex.limits import Limits
from fastapi_maniflex.model.attributes import proxy_problems
from fastapi_maniflex.model.implied_markers import apply_implied_markers
from fastapi_maniflex.model.inheritance import inheritance_problems
from fastapi_maniflex.model.input.gate import WriteGate
from fastapi_maniflex.model.output.relation_reads import find_relation_reads
from fastapi_maniflex.model.output.serializer import Serializer
from fastapi_maniflex.model.query_models import App
from fastapi_maniflex.model.relations import connect_models
from fastapi_maniflex.model.sources import trace_sources
from fastapi_maniflex.model.spec import ModelSpec, ResourceId
from fastapi_maniflex.pipeline.hooks import Hook
from fastapi_maniflex.pipeline.state.catalog import BackgroundWork, Catalog, CompiledResource
from fastapi_maniflex.pipeline.state.operation_context import Authorizer
from fastapi_maniflex.routing.authorizer import RouteAuthorizer
from fastapi_maniflex.routing.dependencies import Dependency, injected_parameters
from fastapi_maniflex.routing.openapi.schemas import ResourceSchemas
from fastapi_maniflex.routing.registration import Closable, Registration
from fastapi_maniflex.routing.solving import AuthDependency, reads_request
from fastapi_maniflex.setup import checks
from fastapi_maniflex.setup.app_schemas import apply_response_classes, body_schemas, paging_of
from fastapi_maniflex.setup.feature import Feature, install_features, not_a_feature
from fastapi_maniflex.setup.findings import SafetyCheck
from fastapi_maniflex.setup.privileges import privilege_findings
from fastapi_maniflex.setup.schema_findings import schema_findings
from fastapi_maniflex.setup.shared_tables import share_table_features
from fastapi_maniflex.setup.sort_options import parse_cursor_order, parse_order
from fastapi_maniflex.setup.tenancy_findings import bypassed_session

# Lets everyone pass, and leaves the choice to the field's `Redact`.
_REDACTED = Rule("more rights", lambda caller: True)


class Registry:
    """Holds the models, hooks, features and databases that have been declared on one `Maniflex`."""

    def __init__(
        self, database: Database, session: Dependency | None, limits: Limits, cipher: Cipher | None
    ) -> None:
        self.database = database
        self.cipher = cipher
        self.key_names: list[str] = []
        self.settings = database.settings
        self.background = BackgroundWork()
        self._other_databases: dict[DatabaseSource, Database] = {}
        self.session = session
        scope_to_requests(session)
        # The kinds of work that use the database outside any request, in words.
        self.background_work: set[str] = set()
        self.session_setup: SetupFunctions | None = None
        self.limits = limits
        self.registrations: dict[ResourceId, Registration] = {}
        self.hooks: list[Hook] = []
        self.problems: list[str] = []
        # Each returns the problems of something that belongs to no model.
        self.checks: list[Callable[[], Iterable[str]]] = []
        # What these find is logged at start-up, and fails `maniflex check --production`.
        self.safety_checks: list[SafetyCheck] = [
            privilege_findings,
            schema_findings,
            partial(bypassed_session, self.background_work),
        ]
        self.authorizer: Authorizer = RouteAuthorizer(self.registrations)
        self.frozen = False
        self._features: list[Feature] = []
        self._catalog: Catalog | None = None
        self.closables: list[Closable] = []
        self._commit_listeners: list[Any] = []

    def close_at_stop(self, closable: Closable) -> None:
        if closable not in self.closables:
            self.closables.append(closable)

    def add_commit_listener(self, listener: Any) -> None:
        if listener not in self._commit_listeners:
            self._commit_listeners.append(listener)

    @property
    def databases(self) -> list[Database]:
        return [self.database, *self._other_databases.values()]

    def database_for(self, source: DatabaseSource | None) -> Database:
        """Return the database for a `database=` option. Models that name the same one share it."""
        if source is None or source is self.database.engine:
            return self.database
        if isinstance(source, str | URL):
            source = normalize_url(source)
            if self.database.owns_engine and self.database.engine and source == self.database.engine.url:
                return self.database
        if source not in self._other_databases:
            self._other_databases[source] = Database(source, self.settings)
        return self._other_databases[source]

    def declare(self, what: str) -> None:
        """Note that something is being declared, or raise if the app has started already."""
        if self.frozen:
            raise ConfigurationError(
                f"{what} came after the app had started. Declare everything before it starts"
            )
        self._catalog = None

    def add(self, registration: Registration) -> None:
        names = [other.name for other in self.registrations.values() if other.cls is not App]
        if registration.first is not None and registration.options.name is None:
            self.problems.append(
                f"{registration.name} is registered twice. Keep one registration, or give the second a name="
            )
        elif registration.options.name in names:
            self.problems.append(f"Two registrations have the name {registration.name}. Change one name=")
        else:
            self.registrations[registration.resource_id] = registration
            self._install_where_applicable(self._features, registration)
            share_table_features(registration)

    def add_hook(self, hook: Hook) -> None:
        self.declare(f"The hook {hook.name}")
        try:
            injected_parameters(hook.function)
        except ConfigurationError as error:
            self.problems += error.problems
            return
        self.hooks.append(hook)
        for registration in self.registrations.values():
            if hook.is_for(registration.cls, registration.resource_id):
                registration.invalidate()

    def use(self, features: Collection[Feature]) -> None:
        self.declare("use()")
        self.problems += [not_a_feature(feature) for feature in features if not isinstance(feature, Feature)]
        features = [feature for feature in features if isinstance(feature, Feature)]
        self._features += features
        for registration in self.registrations.values():
            self._install_where_applicable(features, registration)

    def _install_where_applicable(self, features: Collection[Feature], registration: Registration) -> None:
        """Install those of the app's features that apply to a model."""
        if features and (model := registration.model):
            if model.cls is App:
                applicable = [feature for feature in features if feature._applies_to_actions]
            else:
                applicable = [feature for feature in features if feature._applies_to(model)]
            if registration.first is not None:
                applicable = [feature for feature in applicable if not feature._covers_table]
            install_features(registration, applicable, shared=True)

    def schemas_of(self, resource_id: ResourceId) -> ResourceSchemas:
        return self.registrations[resource_id].schemas

    def catalog(self) -> Catalog:
        """Return the catalog of what is declared so far. OpenAPI may ask for it before the app starts."""
        if self._catalog is None:
            self._catalog = self._compile(None)
        return self._catalog

    def freeze(self, overrides: Mapping[Any, Any] | None) -> Catalog:
        """Compile the final catalog, and reject later declarations. `overrides` are the app's, if known."""
        if not self.frozen:
            self._catalog = self._compile(overrides)
            self.frozen = True
        return self.catalog()

    def _compile(self, overrides: Mapping[Any, Any] | None) -> Catalog:
        """Run every start-up check and build the catalog, or raise all the problems together."""
        registrations = self.registrations.values()
        problems = [*self.problems, *(problem for each in registrations for problem in each.problems)]
        models = [registration.model for registration in registrations if registration.model]
        problems += [problem for check in self.checks for problem in check()]
        for model in models:
            check_mapper(model.mapper)
        connect_models(models, problems)
        problems += inheritance_problems(models)
        problems += [problem for model in models for problem in proxy_problems(model)]
        apply_response_classes(registrations, problems)
        trace_sources(models, problems)
        for model in models:
            apply_implied_markers(model)
            find_relation_reads(model, self.limits.relation_depth)
        resources = {model.resource_id: self._compile_resource(model, problems) for model in models}
        policies = {resource.model: resource.access for resource in resources.values()}
        for resource in resources.values():
            registration = self.registrations[resource.model.resource_id]
            if resource.access.is_scoped:
                parents = ancestors(resource.access, policies)
                resource.scoped_by = [resource, *(resources[parent.resource_id] for parent in parents)]
            problems += checks.field_problems(resource)
            problems += [problem for check in registration.checks for problem in check(resource)]
            problems += checks.public_access_problems(registration, resource)
        problems += checks.database_problems(resources, has_session=self.session is not None)
        problems += parent_problems(policies)
        problems += checks.inherited_scope_problems(policies)
        problems += [
            f"{type(feature).__name__} suits none of the models. Check its arguments, or drop it"
            for feature in self._features
            if feature._matches_no_model([model for model in models if model.cls is not App])
        ]
        problems += checks.path_problems(registrations)
        problems += checks.hook_problems(self.hooks, self.registrations)
        if overrides is not None:
            for resource_id, resource in resources.items():
                problems += checks.unfillable_fields(self.registrations[resource_id], resource, overrides)
                problems += checks.unwrapped_overrides(self.registrations[resource_id], overrides)
        if problems:
            raise ConfigurationError(*dict.fromkeys(problems))
        for resource in resources.values():
            model = resource.model.primary
            for table in model.tables:
                if (
                    table is model.mapper.local_table
                    or table.description not in resource.database.models_by_table
                ):
                    resource.database.models_by_table[table.description] = model
            if model.search is not None and not model.search.is_vector:
                resource.database.schema.add(search_schema(model, model.search))
        return Catalog(
            resources,
            self.limits,
            self.settings,
            self.background,
            has_scopes=any(access.is_scoped for access in policies.values()),
            has_fixed_responses=any(
                each.model.response_schemas or each.extensions.wire.is_typed for each in resources.values()
            ),
            has_derived_fields=any(model.expressions or model.reads_relations for model in models),
            session_setup=self.session_setup,
            session_reads_request=self.session is not None and reads_request(self.session),
            commit_listeners=self._commit_listeners,
            response_key=(self.cipher, min(self.key_names)) if self.cipher and self.key_names else None,
            has_computed_functions=any(model.computed_functions for model in models),
            has_locales=any(
                model.translated or model.locales.rtl or model.locales.supported for model in models
            ),
        )

    def _compile_resource(self, model: ModelSpec, problems: list[str]) -> CompiledResource:
        registration = self.registrations[model.resource_id]
        options = registration.options
        access = build_access(
            model, registration.rules, options.owner_field, options.tenant_field, options.scope, problems
        )
        access.policy = registration.policy
        extensions = registration.extensions
        access.forced = {model.fields[name]: function for name, function in extensions.forced.items()}
        access.redacted = extensions.redacted
        access.readable_by = dict.fromkeys(extensions.redacted, _REDACTED) | dict(access.readable_by)
        model.has_write_rules = bool(extensions.write_rules)
        model.default_order = parse_order(access, "DefaultSort", registration.default_sort, problems)
        model.cursor_order = parse_cursor_order(access, options.cursor_field, problems)
        if options.auth is not None:
            access.challenge = AuthDependency.of(options.auth).challenge
        # A hash that is made from another field of the body is never the client's to send.
        hashes = set(extensions.hashed_inputs.values())
        return CompiledResource(
            model,
            WriteGate(
                model,
                access.stamped,
                extensions.filled | hashes,
                extensions.stripped | hashes,
                taken_paths=registration.literal_paths(),
                **body_schemas(registration, model, problems),
            ),
            Serializer(model, has_plain_output=fast_paths.can_skip_pydantic_serializer(self.settings, model)),
            access,
            frozenset(registration.operations),
            registration.encoders,
            registration.database,
            registration.isolation,
            replace(self.limits, **extensions.limits),
            extensions,
            paging_of(model, extensions),
        )
