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
  - index.md
  - models.md
  - routes.md
  - querying.md
  - cursors.md
  - search.md
  - aggregates.md
  - trees.md
  - query-models.md
  - computed-fields.md
  - translations.md
  - soft-delete.md
  - pipeline.md
  - actions.md
  - nested-writes.md
  - batches.md
  - concurrency.md
  - idempotency.md
  - files.md
  - storage.md
  - export.md
  - import.md
  - catalogue.md
  - authentication.md
  - access.md
  - guarantees.md
  - databases.md
  - migrations.md
  - settings.md
  - production.md
  - command-line.md
  - errors.md
  - limits.md
  - performance.md
  - code-map.md
