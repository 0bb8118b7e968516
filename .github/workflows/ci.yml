name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", versions: highest }
          - { python: "3.12", versions: highest }
          - { python: "3.11", versions: lowest-direct }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run
        if: matrix.versions == 'highest'
      - run: make test-lowest
        if: matrix.versions != 'highest'
