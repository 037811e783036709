#!/bin/sh
# Installs what building, testing and benchmarking need, on Debian or Ubuntu.
set -eu

packages="build-essential clang pkg-config libelf-dev zlib1g-dev e2fsprogs xfsprogs mount
	acl attr vmtouch ripgrep rsync git shellcheck postgresql sqlite3 libdevmapper-dev libclang-dev btrfs-progs tmux systemd
	mariadb-server-core mariadb-client-core memcached sysbench liblmdb-dev rocksdb-tools mpich libmpich-dev openmpi-bin libopenmpi-dev"
command -v npm >/dev/null || packages="$packages npm"

[ $# = 0 ] || packages="$packages qemu-system-x86 busybox-static kmod xz-utils dmsetup lvm2 mdadm fio"
[ "${1:-}" != install ] || packages="$packages mmdebstrap"

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install() {
	echo "Installing $*"
	as_root apt-get update -qq
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
}

offered() {
	apt-cache show "$1" 2>/dev/null | grep -q '^Package:'
}

rust_is_recent() {
	needed=$(sed -n 's/^rust-version = "1\.\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")
	found=$(cargo --version 2>/dev/null | cut -d. -f2)
	[ "${found:-0}" -ge "$needed" ]
}

if ! command -v apt-get >/dev/null; then
	echo "Without apt, install the equivalents of these yourself, and Rust: $packages" >&2
	exit 0
fi

set --
for package in $packages; do
	dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || set -- "$@" "$package"
done
[ $# = 0 ] || install "$@"

if ! rust_is_recent; then
	if ! command -v rustup >/dev/null; then
		as_root apt-get update -qq
		if offered rustup; then
			install rustup
		elif offered cargo-web; then
			install rustc-web cargo-web rustfmt-web rust-web-clippy
		fi
	fi
	if command -v rustup >/dev/null; then
		rustup toolchain install stable
		rustup override set stable
	fi
	if ! rust_is_recent; then
		echo "tip needs Rust 1.$needed or later, which this system does not offer; install it with rustup" >&2
		exit 1
	fi
fi
