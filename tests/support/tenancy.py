"""The four ways in which an app keeps tenants apart in its own session, on PostgreSQL."""

import uuid

from sqlalchemy import MetaData, event, text
from sqlalchemy.orm import with_loader_criteria

MODES = ["loader criteria", "row security", "search_path", "schema_translate_map"]
SCHEMA_MODES = MODES[2:]


class Tenancy:
    """Keeps the tenants `a` and `b` apart, by the `org` column of some models or by a schema for each."""

    def __init__(self, site, mode, models, schemas=None):
        self.site, self.mode, self.models = site, mode, models
        self.schemas = schemas or {"a": "tenant_a", "b": "tenant_b"}
        self.role = f"maniflex_test_{uuid.uuid4().hex}"

    def set_up(self, session, principal):
        """What the app does at the start of a transaction."""
        tenant = principal and principal.tenant_id
        schema = self.schemas.get(tenant, "nowhere")
        if self.mode == "loader criteria":

            @event.listens_for(session, "do_orm_execute")
            def narrow(state):
                criteria = [
                    with_loader_criteria(model, model.org == tenant, include_aliases=True)
                    for model in self.models
                ]
                state.statement = state.statement.options(*criteria)

        elif self.mode == "row security":
            session.connection().execute(text(f"SET LOCAL ROLE {self.role}"))
            session.scalar(text("SELECT set_config('app.org', :org, true)"), {"org": tenant or ""})
        elif self.mode == "search_path":
            session.scalar(text("SELECT set_config('search_path', :schema, true)"), {"schema": schema})
        else:
            session.connection().execution_options(schema_translate_map={None: schema})

    def migrate(self):
        """Given tables in `public`, add the policies, or copy the tables to each tenant's schema."""
        site = self.site
        if self.mode == "row security":
            site.sql(f"CREATE ROLE {self.role}")
            site.callback(site.sql, f"DROP OWNED BY {self.role}; DROP ROLE {self.role}")
            site.sql(f"GRANT USAGE ON SCHEMA public TO {self.role}")
            for kind in "TABLES", "SEQUENCES":
                site.sql(f"GRANT ALL ON ALL {kind} IN SCHEMA public TO {self.role}")
            for model in self.models:
                site.sql(f"ALTER TABLE {model.__tablename__} ENABLE ROW LEVEL SECURITY")
                site.sql(
                    f"CREATE POLICY own ON {model.__tablename__} USING (org = current_setting('app.org'))"
                )
        elif self.mode in SCHEMA_MODES:
            tables = MetaData()
            tables.reflect(site.engine)
            for schema in set(self.schemas.values()) - {"public"}:
                site.sql(f"CREATE SCHEMA {schema}")
                site.callback(site.sql, f"DROP SCHEMA IF EXISTS {schema} CASCADE")
                for name in tables.tables:
                    site.sql(f"CREATE TABLE {schema}.{name} (LIKE {name} INCLUDING ALL)")
