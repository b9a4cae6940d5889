# Publishes the image and the chart when a tag such as v0.2.0 is pushed.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  publish:
    # Debian 12 or later has all that the build installs, and the image gets its C library.
    runs-on: ubuntu-24.04
    container: {image: "rust:1.95-bookworm", options: --privileged}
    timeout-minutes: 90
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    defaults:
      run: {shell: bash}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: azure/setup-helm@v4
      - name: Build
        run: TAG=$GITHUB_REF_NAME make release REPOSITORY="${REGISTRY:?set this variable in the repository}/drover"
      - name: Publish
        env:
          ACCOUNT: ${{ vars.REGISTRY_USER }}
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          e2e/install-packages skopeo
          skopeo login --username "$ACCOUNT" --password-stdin "${REGISTRY%%/*}" <<<"$PASSWORD"
          helm registry login --username "$ACCOUNT" --password-stdin "${REGISTRY%%/*}" <<<"$PASSWORD"
          release/publish target/dist "$REGISTRY" "${GITHUB_REF_NAME#v}"
