# The quick part of `make lint`, with the tools that `make build` has pinned in .venv. Nothing is downloaded.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: .venv/bin/ruff check --fix --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format --force-exclude
        language: system
        types_or: [python, pyi]
      - id: cython-lint
        name: cython-lint
        entry: sh -c 'PATH=.venv/bin:$PATH cython-lint "$@"' --  # it runs pycodestyle by name
        language: system
        types: [cython]
      - id: lint-imports
        name: imports point down
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
