# shellcheck shell=bash
# Sourced by the other scripts. `set_up` installs what is missing, saying what, and leaves
# the environment's programs first on PATH. STEADYSTEM_VENV names another place than .venv.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${STEADYSTEM_VENV:-$root/.venv}

# Debian and Ubuntu: a compiler, CHOLMOD and BLAS for scikit-sparse, a virtual screen, OpenGL and Qt's needs.
system_packages=(
  g++ libsuitesparse-dev libopenblas0-pthread
  xvfb xauth libgl1-mesa-dri libegl1 libgl1 libdbus-1-3 libxkbcommon-x11-0
  libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0
  libxcb-shape0 libxcb-xinerama0 libxcb-xfixes0 libfontconfig1 libglib2.0-0 fonts-dejavu-core
)

say() { printf '==> %s\n' "$*" >&2; }

has_display() { [[ $(uname) != Linux || -n ${DISPLAY:-}${WAYLAND_DISPLAY:-} ]]; }

install_system_packages() {
  local installed package missing=() as_root=()
  if ! command -v apt-get >/dev/null; then
    [[ $(uname) != Linux || -d $venv ]] ||
      say "There is no apt here. If napari does not open, install the equivalents of: $*"
    return
  fi
  # Packages count under the names that they provide too, as renamed ones (…t64) do.
  installed=$(dpkg-query -W -f '${db:Status-Abbrev} ${Package} ${Provides} \n' | grep '^.i' | tr , ' ')
  for package in "$@"; do
    [[ $installed == *" $package "* ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "Installing system packages with apt-get: ${missing[*]}"
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" apt-get update -qq || true
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null ||
    say "That failed. Carrying on; an administrator can run: apt-get install ${missing[*]}"
}

# The version in .python-version comes first: h5py has no build for a later one yet.
find_python() {
  local name wanted
  wanted=$(<"$root/.python-version")
  for name in "${PYTHON:-python$wanted}" python3; do
    if "$name" -c "import sys; sys.exit(sys.version_info < (${wanted/./, }))" 2>/dev/null; then
      command -v "$name"
      return
    fi
  done
  say "Python $wanted is needed. Install it, or name it: PYTHON=/path/to/python $0"
  return 1
}

install_python_packages() {
  local python=$1 stamp pip=("$venv/bin/python" -m pip install -q --disable-pip-version-check --no-compile)
  stamp=$venv/.installed-$(cat "$root/pyproject.toml" - <<<"$root" | cksum | cut -d' ' -f1)
  [[ ! -e $stamp ]] || return 0
  say "Installing SteadySTEM, napari, Qt and their dependencies into $venv (about 1.5 GB)"
  if [[ -f $venv/pyvenv.cfg && $("$venv/bin/python" -V 2>&1) != "$("$python" -V)" ]]; then
    say "It was made with another Python, so it is made anew"
    "$python" -m venv --clear "$venv"
  fi
  [[ -x $venv/bin/pip ]] || "$python" -m venv "$venv"
  "${pip[@]}" -e "${root}[all,test]"
  # scikit-sparse 0.5 needs SuiteSparse 7.4; Debian 12 has 5.12.
  local wanted=scikit-sparse suitesparse
  suitesparse=$(dpkg-query -W -f '${Version}' libsuitesparse-dev 2>/dev/null || true)
  if [[ -n $suitesparse ]] && dpkg --compare-versions "${suitesparse#*:}" lt 7.4; then
    wanted='scikit-sparse<0.5'
  fi
  say "Building $wanted, for CHOLMOD"
  if ! "${pip[@]}" "$wanted" >"$venv/scikit-sparse.log" 2>&1; then
    say "That failed ($venv/scikit-sparse.log). SciPy stands in, for the cholesky solver."
  fi
  rm -f "$venv"/.installed-*
  touch "$stamp"
}

set_up() {
  local python
  python=$(find_python) || exit 1
  if [[ $python == /usr/bin/* ]]; then
    python=$(readlink -f "$python")
    system_packages+=("${python##*/}-venv" "${python##*/}-dev")
  fi
  install_system_packages "${system_packages[@]}"
  install_python_packages "$python"
  export PATH=$venv/bin:$PATH
}
