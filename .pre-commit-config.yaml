# The hooks run the tools in .venv, so they always agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types_or: [python, jupyter]
      - id: pyright
        name: pyright
        entry: .venv/bin/pyright
        language: system
        files: ^jaxsplines/
        pass_filenames: false
