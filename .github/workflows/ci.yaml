name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # The linters and every test. Docker can pull images here, so the cluster test runs on kind.
  tests:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup override set 1.95
      # The tests capture packets, which takes root.
      - run: sudo env "PATH=$PATH" "HOME=$HOME" .ci/run

  # What a new user does: the Dockerfile, kind, Helm and a registered phone.
  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      # The runner's own Helm may be older than 4, whose --wait reads the core's conditions.
      - run: tests/cluster/programs helm >>"$GITHUB_PATH"
      - run: deploy/kind
      - run: helm test ims --logs
