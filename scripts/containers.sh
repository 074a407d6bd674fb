# Sourced by the checks that need a container: Docker, Podman or buildah, whichever works.

if [ -z "${ENGINE:-}" ]; then
  for candidate in docker podman buildah; do
    if "$candidate" info >/dev/null 2>&1; then ENGINE=$candidate && break; fi
  done
fi
if [ -z "${ENGINE:-}" ]; then
  echo "This check needs Docker, Podman or buildah." >&2
  exit 1
fi
# This mode needs no cgroups, so buildah also works within a container or a small virtual machine.
export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot}

# Usage: open_image IMAGE; then in_image USER FOLDER COMMAND... as often as needed; close_image.
# The folder is mounted at /output, and is the working directory.
open_image() {
  image=$1
  [ "$ENGINE" != buildah ] || container=$(buildah from --quiet "$image")
}

in_image() {
  local user=$1 folder=$2 program=$3
  shift 3
  local options=(--user "$user" --volume "$folder:/output")
  [ -z "${UCX_TLS:-}" ] || options+=(--env "UCX_TLS=$UCX_TLS")
  if [ "$ENGINE" = buildah ]; then
    buildah run "${options[@]}" --workingdir /output "$container" -- "$program" "$@"
  else
    "$ENGINE" run --rm --init --shm-size 1g "${options[@]}" --workdir /output \
      --entrypoint "$program" "$image" "$@"
  fi
}

close_image() {
  [ -z "${container:-}" ] || buildah rm "$container" >/dev/null
  container=
}
