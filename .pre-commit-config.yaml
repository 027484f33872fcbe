# These call the tools that `make install` puts into .venv, so they agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        files: ^casp_keras/
        pass_filenames: false
      - id: lint-imports
        name: import contract
        entry: .venv/bin/lint-imports
        language: system
        files: ^(casp_keras/|setup\.cfg$)
        pass_filenames: false
