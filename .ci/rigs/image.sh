#!/usr/bin/env bash
# image.sh FOLDER COMMAND...: build the Dockerfile without a Docker engine or a registry, and run
# COMMAND with the name of a buildah container of that image in $FEMCACHE_CONTAINER.
set -euo pipefail
folder=$(readlink -m "$1")
shift

# A store of its own keeps the stand-in for Debian's image away from the machine's images.
mkdir -p "$folder"
export CONTAINERS_STORAGE_CONF=$folder/storage.conf BUILDAH_ISOLATION=chroot
printf '[storage]\ndriver = "vfs"\ngraphroot = "%s/store"\nrunroot = "%s/run"\n' "$folder" "$folder" \
    >"$CONTAINERS_STORAGE_CONF"
trap 'buildah rm --all >/dev/null; buildah rmi --force femcache >/dev/null' EXIT

if ! buildah inspect --type image debian:trixie-slim >/dev/null 2>&1; then
    base=$(buildah from scratch)
    root=$(buildah mount "$base")
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    eatmydata debootstrap --variant=minbase trixie "$root" ${mirror:+"$mirror"} >/dev/null 2>&1
    cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host-ca.crt"
    printf '[global]\ncert = /etc/host-ca.crt\n' >"$root/etc/pip.conf"
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin --env SSL_CERT_FILE=/etc/host-ca.crt "$base"
    buildah commit --quiet --rm "$base" debian:trixie-slim >/dev/null
fi

buildah bud --pull-never --tag femcache . >"$folder/build.log" 2>&1 || {
    tail -n 30 "$folder/build.log" >&2
    exit 1
}
FEMCACHE_CONTAINER=$(buildah from --pull-never femcache) "$@"
