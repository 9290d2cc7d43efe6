name: Publish the web page

on:
  push:
    branches: [main]
  workflow_dispatch:

concurrency:
  group: page

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: rustup update stable
      - run: CHROMIUM=$(command -v google-chrome) scripts/test_web.sh
      - uses: actions/upload-pages-artifact@v3
        with:
          path: web/page

  # The repository's settings must name GitHub Actions as the source of its Pages.
  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.deployment.outputs.page_url }}
    steps:
      - id: deployment
        uses: actions/deploy-pages@v4
