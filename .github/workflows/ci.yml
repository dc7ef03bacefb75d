name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 35
    # Debian packages Chromium, where Ubuntu has only a snap.
    container:
      image: python:3.11-bookworm
      options: --init --shm-size 1g
    env:
      DEBIAN_FRONTEND: noninteractive
    steps:
      - uses: actions/checkout@v4
      # The tests expect the services on loopback, and start more PostgreSQL servers from its programs.
      - name: Install the services
        run: |
          apt-get update --quiet
          apt-get install --quiet --yes --no-install-recommends nats-server postgresql rabbitmq-server redis-server
      - name: Start the services
        run: |
          sed -i 's/scram-sha-256$/trust/' /etc/postgresql/*/main/pg_hba.conf
          service postgresql restart
          service redis-server start
          service rabbitmq-server start
          start-stop-daemon --start --background --exec /usr/sbin/nats-server -- --addr 127.0.0.1 --jetstream
      - run: .ci/run

  coverage:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: scripts/test --coverage
      - uses: actions/upload-artifact@v4
        with:
          name: coverage
          path: htmlcov
