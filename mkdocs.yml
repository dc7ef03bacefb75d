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
  - soft-delete.md
  - pipeline.md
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
  - code-map.md
