# Sourced by the other scripts: makes .venv, and installs the tested versions into it once.
# `install EXTRAS` does nothing where the same files have been installed here before.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
case $OSTYPE in
    msys* | cygwin*) bin=$venv/Scripts python=${PYTHON:-python} ;; # Git Bash, on Windows
    *) bin=$venv/bin python=${PYTHON:-python3} ;;
esac
# Compiling every module to bytecode is most of an install's time, so each is compiled when it is
# first imported. That must be allowed to be kept.
unset PYTHONDONTWRITEBYTECODE

install() {
    local stamp=$venv/.installed-${1:-base} wanted
    wanted="$root $(cat "$root/pyproject.toml" "$root/scripts/constraints.txt" | cksum)"
    if [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then return; fi
    if [ ! -x "$bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "hamgan needs Python 3.11 or newer. Name one, as in PYTHON=python3.12 $0" >&2
            exit 2
        fi
        "$python" -m venv "$venv"
    fi
    echo "Installing hamgan into $venv; this happens once." >&2
    # By relative paths, which Git Bash need not translate for a Windows program.
    (cd "$root" && "$bin/python" -m pip install --quiet --no-compile --disable-pip-version-check \
        --constraint scripts/constraints.txt --editable ".${1:+[$1]}" >&2)
    echo "$wanted" | tee "$stamp" >"$venv/.installed-base"
}
