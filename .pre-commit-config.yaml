# The hooks use the tools of the active environment: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy ecpanel
        language: system
        files: ^ecpanel/
        pass_filenames: false
      - id: layers
        name: layers
        entry: lint-imports
        language: system
        files: ^ecpanel/
        pass_filenames: false
