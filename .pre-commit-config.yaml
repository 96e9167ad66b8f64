# What .ci/run runs, with the versions in .venv. `scripts/test.sh --version` makes that.
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - id: checks
        name: ruff, mypy, the layers and the manual
        entry: scripts/check.sh
        language: script
        pass_filenames: false
        always_run: true
        stages: [pre-commit]
      - id: tests
        name: the tests
        entry: scripts/test.sh
        language: script
        pass_filenames: false
        always_run: true
        stages: [pre-push]
