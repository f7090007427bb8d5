# Sourced by each stage: stop at an error, work from the top of the checkout, and provide $scratch.
set -euo pipefail
cd "$(dirname "$0")/.."
top=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1

# Copies the files that git tracks to a new folder, so that a build starts from nothing.
copy_source() {
    mkdir "$1"
    git -C "$top" ls-files -z | tar -C "$top" --null -T - -c | tar -C "$1" -x
}
