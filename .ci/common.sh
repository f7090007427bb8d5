# Sourced by each stage: stop at an error, work from the top of the checkout, and provide $scratch.
set -euo pipefail
cd "$(dirname "$0")/.."
top=$PWD
scratch=$(mktemp -d)
fast_scratch=$scratch
trap 'rm -rf "$scratch" "$fast_scratch"' EXIT
export PIP_DISABLE_PIP_VERSION_CHECK=1
# The Python that wheels are built for, and where .ci/wheels keeps it for each platform.
wheel_python=${WHEEL_PYTHON:-3.13}
wheel_tools=$top/build/wheels/$wheel_python

# Copies the files that git tracks to a new folder, so that a build starts from nothing.
copy_source() {
    mkdir "$1"
    git -C "$top" ls-files -z | tar -C "$top" --null -T - -c | tar -C "$1" -x
}

# Moves $fast_scratch to memory, if there is room. Servers sync every object, which is slow on a disk.
use_memory_for_scratch() {
    if [ "$(df -m --output=avail /dev/shm 2>/dev/null | tail -n 1)" -gt 4096 ] 2>/dev/null; then
        fast_scratch=$(mktemp -d -p /dev/shm)
    fi
}

# From here on, every Python of .venv records its coverage there, for .ci/coverage.
measure_coverage() {
    export COVERAGE_PROCESS_START=$top/pyproject.toml COVERAGE_FILE=$top/.venv/coverage/data
    mkdir -p "$top/.venv/coverage"
}

from_debian() { # PACKAGE...
    dpkg -s "$@" >/dev/null 2>&1 && return
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get -qq update
    "${as_root[@]}" apt-get -qq install --no-install-recommends "$@" >/dev/null
}

from_conda_forge() { # FOLDER PACKAGE...
    local installer
    installer=$(command -v micromamba || command -v mamba || command -v conda) ||
        { echo "put micromamba on the PATH, to install ${*:2}" >&2; exit 1; }
    "$installer" create -q -y -p "$1" --override-channels -c conda-forge "${@:2}" >/dev/null ||
        { echo "cannot install ${*:2} from conda-forge" >&2; exit 1; }
}

# Puts MinIO and rclone on the PATH. From here on, a test that lacks its server fails.
install_servers() {
    if ! command -v minio >/dev/null || ! command -v rclone >/dev/null; then
        from_conda_forge "$scratch/servers" minio-server rclone
        PATH=$PATH:$scratch/servers/bin
    fi
    export FOUNTAIN_TEST_SERVERS=1
}
