name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    env:
      SPPA_JAX_DATA: ${{ github.workspace }}/../problem-files
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0 # .ci/run installs from the clone's own git URL
      - uses: actions/setup-python@v6
        with:
          # The last is `python3`. .ci/run finds the newer one by itself.
          python-version: |
            3.13
            3.11
      - name: Fetch the public problem files
        run: CXX=no-compiler pipx run --spec . sppa-jax fetch "$SPPA_JAX_DATA"
      - run: .ci/run
