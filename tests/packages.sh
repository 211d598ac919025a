# shellcheck shell=bash
# Installing what the tests and checks need. Sourced.

# Installs Debian packages without a question. Where it cannot, it names them and fails.
install_packages() {
    local as_root=(env)
    if ((EUID != 0)); then
        as_root=(sudo env)
    fi
    if ! command -v apt-get >/dev/null || ! command -v "${as_root[0]}" >/dev/null; then
        echo "Install what Debian packages as: $*. Then run this again." >&2
        return 1
    fi
    echo "Installing $*"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends -o DPkg::Lock::Timeout=120 "$@" </dev/null
}

# Takes COMMAND:PACKAGE pairs, and installs the package of each command that is missing.
need_commands() {
    local pair missing=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    if ((${#missing[@]} > 0)); then
        install_packages "${missing[@]}"
    fi
}

# Takes a directory and arguments for pip, and installs them in a virtual environment there. Debian's Python takes no
# packages from pip outside one, and makes none without python3-venv.
need_python_packages() {
    local directory=$1
    shift
    need_commands python3:python3
    if ! "$directory/bin/python3" -m pip --version >/dev/null 2>&1; then
        python3 -c 'import ensurepip' 2>/dev/null || install_packages python3-venv
        python3 -m venv --clear "$directory"
    fi
    "$directory/bin/python3" -m pip install --quiet --disable-pip-version-check "$@"
}
