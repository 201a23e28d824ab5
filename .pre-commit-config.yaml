# These use the tools of the dev extra, so they are the versions that CI runs.
exclude: ^tests/fixtures/
repos:
  - repo: local
    hooks:
      - {id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types: [python]}
      - {id: ruff-format, name: ruff format, entry: ruff format, language: system, types: [python]}
      - {id: imports, name: import-linter, entry: lint-imports, language: system, types: [python], pass_filenames: false}
      - {id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false}
