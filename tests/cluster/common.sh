# shellcheck shell=bash
# What the scripts of the cluster test share. Sourced.

# shellcheck source=tests/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/../packages.sh"

# Holds the built programs, which are kept, and the state of the running cluster, which is not.
cluster_home=${CLUSTER_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/kube-ims-cluster}
export PATH=$cluster_home/bin:$PATH

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}
