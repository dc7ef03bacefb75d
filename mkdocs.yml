site_name: fastapi-maniflex
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start here:
      - index.md
      - existing-app.md
      - overrides.md
      - Run Alembic: migrations.md
  - Models and routes:
      - models.md
      - routes.md
      - schemas.md
      - style.md
      - computed-fields.md
      - translations.md
      - soft-delete.md
      - pipeline.md
      - actions.md
      - catalogue.md
      - sqlalchemy.md
      - existing-data.md
      - serve.md
      - blueprints.md
      - seeds.md
  - Reading:
      - querying.md
      - nested-filters.md
      - includes.md
      - cursors.md
      - search.md
      - aggregates.md
      - rollups.md
      - trees.md
      - query-models.md
      - export.md
  - Writing:
      - nested-writes.md
      - batches.md
      - concurrency.md
      - idempotency.md
      - import.md
      - files.md
      - storage.md
  - Security:
      - authentication.md
      - access.md
      - multi-tenancy.md
      - guarantees.md
      - encryption.md
      - history.md
      - audit.md
  - Events and jobs:
      - events.md
      - realtime.md
      - jobs.md
      - scheduled.md
      - integrations.md
  - Other ways in:
      - admin.md
      - mcp.md
      - resolvespec.md
  - Running and reference:
      - databases.md
      - mysql.md
      - settings.md
      - production.md
      - testing.md
      - command-line.md
      - errors.md
      - limits.md
      - versions.md
      - performance.md
      - from-maniflex.md
      - code-map.md
      - contributing.md
