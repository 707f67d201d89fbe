#!/usr/bin/env bash
# debian.sh ROOT COMMAND...: run COMMAND in a Debian 13 chroot that has Debian's DOLFINx and Open MPI,
# building it first if need be. It sees the folders in $SHARED (a list like PATH) at their own paths.
set -euo pipefail
root=$(readlink -m "$1")
shift

# The mounts are private, and vanish with the command.
enter() {
    unshare --mount --propagation private bash -ec '
        root=$0
        mount --bind "$root" "$root"
        mount -t proc proc "$root/proc"
        mount --rbind /sys "$root/sys"
        mount --rbind /dev "$root/dev"
        IFS=:
        for folder in ${SHARED:-} "$PWD"; do
            mkdir -p "$root$folder"
            mount --bind "$folder" "$root$folder"
        done
        exec chroot "$root" env -i -C "$PWD" HOME=/root LANG=C.UTF-8 PIP_CERT=/etc/host-ca.crt \
            PATH=/opt/env/bin:/usr/sbin:/usr/bin "$@"
    ' "$root" "$@"
}

if [ ! -e "$root/built" ]; then
    if [ ! -e "$root/bootstrapped" ]; then
        mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
        eatmydata debootstrap --variant=minbase --include=eatmydata trixie "$root" ${mirror:+"$mirror"} >/dev/null
        touch "$root/bootstrapped"
    fi
    printf '#!/bin/sh\nexit 101\n' >"$root/usr/sbin/policy-rc.d" # start no services
    chmod +x "$root/usr/sbin/policy-rc.d"
    cp /etc/hosts /etc/resolv.conf "$root/etc/"
    enter DEBIAN_FRONTEND=noninteractive eatmydata apt-get install -y -qq --no-install-recommends \
        python3-dolfinx python3-dolfinx-real python3-venv python3-dev gcc libc6-dev git >/dev/null
    enter apt-get clean
    touch "$root/built"
fi
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host-ca.crt"

# Open MPI runs as root here, on shared memory alone, with more ranks than cores.
# shellcheck disable=SC2046 # one word for each setting
enter $(cat "$(dirname "$0")/openmpi.env") "$@"
