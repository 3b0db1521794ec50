# shellcheck shell=bash
# What e2e/run and .ci/run share.

export WEIR_CACHE=${WEIR_CACHE:-$HOME/.cache/weir}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$WEIR_CACHE/target}
# It slows a first build by a third, and CI makes no second.
[ -z "${CI:-}" ] || export CARGO_INCREMENTAL=0

say() { printf '[%02d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$*" >&2; }
die() { say "Error: $*"; exit 1; }

# Starts a command beside the script; `wait $!` gives its status. Unlike a plain `&` it ends at Ctrl-C,
# and the script does not end before it.
beside() {
  (trap - INT; "$@") &
  trap wait EXIT
}

# Removes what another checkout has built of Weir. Cargo goes by the age of files, so it would take
# that for a build of this one, and the tests would run on other code.
claim_target() {
  local owner=$CARGO_TARGET_DIR/checkout
  [ "$(cat "$owner" 2>/dev/null)" != "$PWD" ] || return 0
  rm -rf "$CARGO_TARGET_DIR"/{debug,release}/.fingerprint/weir-*
  mkdir -p "$CARGO_TARGET_DIR"
  echo "$PWD" >"$owner"
}

# Installs those of the Debian packages given that are missing. Where it cannot, it names them and
# goes on, since the machine may have the same things from elsewhere.
install_packages() {
  local package missing=()
  for package in "$@"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    say "Cannot install without root and apt, so going on without: ${missing[*]}"
    return
  fi
  say "Installing with apt: ${missing[*]}"
  apt-get update -qq
  (
    # Debian starts the service of a package, such as a broker, unless this file forbids it.
    if [ ! -e /usr/sbin/policy-rc.d ]; then
      trap 'rm /usr/sbin/policy-rc.d' EXIT
      install /dev/stdin /usr/sbin/policy-rc.d <<<$'#!/bin/sh\nexit 101'
    fi
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
  )
  # Nor should it start with the machine. Most packages have none.
  for package in "${missing[@]}"; do
    systemctl disable "$package.service" >/dev/null 2>&1 || true
  done
}
