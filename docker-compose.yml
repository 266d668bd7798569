# Written by `dsprt deploy compose`. Run it with:
#
#     docker compose up --build --exit-code-from sink
#
# That command ends the run as soon as any container exits. To have a daemon that dies restarted:
#
#     DSPRT_RESTART=on-failure docker compose up --build --detach
#
# DSPRT_SCHEME switches the scheme, and DSPRT_ARGS adds to the coordinator's arguments. The network
# is private and no ZeroMQ port is published, so the daemons need no keys.

x-daemon: &daemon
  build: "."
  init: true
  restart: "${DSPRT_RESTART:-no}"
  environment: {LG_WD: /tmp}  # Importing lgpio makes files there, and mounts are read-only.
  logging: {driver: json-file, options: {max-size: 5m, max-file: "2"}}

volumes:
  runs:

services:
  coordinator:
    <<: *daemon
    command: "coordinator --listen 0.0.0.0 --insecure --scheme=${DSPRT_SCHEME:-} ${DSPRT_ARGS:-}"
  sink:
    <<: *daemon
    command: "sink --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure --web 0.0.0.0:7780"
    volumes: ["runs:/home/dsprt/runs"]
    ports: ["127.0.0.1:${DSPRT_WEB_PORT:-7780}:7780"]
  node-0:
    <<: *daemon
    command: "node --id=0 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-1:
    <<: *daemon
    command: "node --id=1 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-2:
    <<: *daemon
    command: "node --id=2 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-3:
    <<: *daemon
    command: "node --id=3 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-4:
    <<: *daemon
    command: "node --id=4 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-5:
    <<: *daemon
    command: "node --id=5 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-6:
    <<: *daemon
    command: "node --id=6 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-7:
    <<: *daemon
    command: "node --id=7 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-8:
    <<: *daemon
    command: "node --id=8 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-9:
    <<: *daemon
    command: "node --id=9 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-10:
    <<: *daemon
    command: "node --id=10 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
  node-11:
    <<: *daemon
    command: "node --id=11 --coordinator coordinator:7770 --wait 3600 --listen 0.0.0.0 --insecure"
