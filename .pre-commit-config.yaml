# The hooks use the project's own .venv, so they run the same ruff as scripts/check.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: sh -c 'scripts/install && .venv/bin/ruff check --fix --force-exclude "$@"' --
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: sh -c 'scripts/install && .venv/bin/ruff format --force-exclude "$@"' --
        language: system
        types_or: [python, markdown]
        require_serial: true
