#!/usr/bin/env bash
# offline.sh COMMAND...: run COMMAND with no network but its own loopback. No process outlives it.
exec unshare --net --pid --fork --kill-child --mount-proc bash -c 'ip link set lo up; "$@"; exit' bash "$@"
