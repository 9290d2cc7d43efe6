name: Test and benchmark

on: [push, pull_request]

jobs:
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
      - run: rustup update stable
      - run: scripts/test.sh
      - run: cargo bench --bench transform -- --largest 128
      - uses: actions/upload-artifact@v4
        with:
          name: benchmark-${{ matrix.backend }}
          path: target/tmp/transform.json
