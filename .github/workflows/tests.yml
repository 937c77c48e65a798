name: Tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # a new release of a dependency can change how a file is read
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  style:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version-file: .python-version
      - run: pip install -e ".[all,test]"
      - run: ruff check . && ruff format --check . && mypy

  # The tests on real microscope files skip here, since those are not ours to ship.
  tests:
    name: ${{ matrix.os }}, ${{ matrix.versions }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, versions: lowest-direct }
          - { os: ubuntu-latest, versions: highest }
          - { os: windows-latest, versions: highest }
          - { os: macos-latest, versions: highest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version-file: .python-version
      - name: Set up a screen, OpenGL and Qt's libraries
        uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - name: Install from wheels only, as a user without a compiler does
        run: |
          python -m pip install uv
          uv pip install --system --only-binary :all: --resolution ${{ matrix.versions }} -r pyproject.toml --extra all --extra test
          python -m pip install --no-deps -e .
      - name: Compile the kernels once, before the tests run side by side
        run: python -c "from steadystem.pipeline import warm_up; warm_up()"
      - run: python -m pytest -ra -n 2

  # napari's own installer ships PySide6, which deletes Qt objects at other times than PyQt6 does.
  pyside:
    name: The workbench under PySide6
    runs-on: ubuntu-latest
    timeout-minutes: 40
    env:
      QT_API: pyside6
      PYTEST_QT_API: pyside6
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version-file: .python-version
      - name: Set up a screen, OpenGL and Qt's libraries
        uses: pyvista/setup-headless-display-action@v4
        with:
          qt: true
      - run: pip install -e ".[test]" PySide6-Essentials
      - run: python -m pytest -ra tests/gui
