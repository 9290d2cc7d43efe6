name: Test and benchmark

on: [push, pull_request]

jobs:
  lint:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      # The check of the API needs the released commit.
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: rustup update stable
      - run: cargo fmt --all --check
      - run: cargo clippy --workspace --all-targets -- -D warnings
      - run: cargo doc --no-deps
        env:
          RUSTDOCFLAGS: -D warnings
      - run: python3 scripts/check_layers.py
      - run: scripts/python.sh scripts/requirements.txt -m ruff check .
      - run: scripts/python.sh scripts/requirements.txt -m mypy
      - run: scripts/check_api.sh

  test:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, backend: vulkan }
          - { os: macos-latest, backend: metal }
          - { os: windows-latest, backend: dx12 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    env:
      WAVEPACKETS_TEST_BACKEND: ${{ matrix.backend }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: rustup update stable
      - run: scripts/test.sh
      - run: cargo bench --bench transform -- --largest 128
      - uses: actions/upload-artifact@v4
        with:
          name: benchmark-${{ matrix.backend }}
          path: target/tmp/transform.json
