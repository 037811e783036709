#!/bin/sh
# Packs the programs that are built in BUILT into tip and tip-dkms packages in OUT.
# Usage: build-debs.sh BUILT OUT
set -eu
umask 022

built=$(realpath "$1")
out=$(realpath -m "$2")
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
version=$("$built/tip" --version | cut -d' ' -f2)
module=$(sed -n 's/^PACKAGE_VERSION="\(.*\)"/\1/p' dm-target/dkms.conf)
multiarch=$(dpkg-architecture -qDEB_HOST_MULTIARCH)
size=0

fill() {
	sed -i "s/@VERSION@/$version/; s/@MODULE@/$module/g; s/@MULTIARCH@/$multiarch/; s/@SIZE@/$size/
		s/@ARCH@/$(dpkg --print-architecture)/; s/@DEPENDS@/$depends/" "$@"
}

add() {
	folder=$root/$1
	shift
	install -D -m 644 -t "$folder" "$@"
}

pack() {
	cat LICENSE-* | install -D -m 644 /dev/stdin "$root/usr/share/doc/$1/copyright"
	size=$(du -sk "$root" | cut -f1)
	cp -r "packaging/debian/$1" "$root/DEBIAN"
	fill "$root"/DEBIAN/*
	chmod -R u=rwX,go=rX "$root"
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$out" >/dev/null
}

mkdir -p "$out" "$work/debian"
rm -f "$out"/tip_*.deb "$out"/tip-dkms_*.deb
touch "$work/debian/control"
depends=$(cd "$work" && dpkg-shlibdeps -O "$built/tip" 2>/dev/null | cut -d= -f2-)
: "${depends:?dpkg-shlibdeps found no libraries; install dpkg-dev}"

root=$work/tip
install -D -s -t "$root/usr/bin" "$built/tip"
add "usr/lib/$multiarch" "$built/libtip_hint.so" "$built/libtip_hint.a"
strip --strip-debug "$root/usr/lib/$multiarch/libtip_hint.so"
add "usr/lib/$multiarch/pkgconfig" packaging/tip-hint.pc
fill "$root/usr/lib/$multiarch/pkgconfig/tip-hint.pc"
add usr/include client/hint/include/tip_hint.h
add lib/systemd/system packaging/*.service
add lib/udev/rules.d packaging/*.rules
add etc/tip packaging/tip.toml
add usr/share/doc/tip README.md
cp -r docs "$root/usr/share/doc/tip"
cd "$root/usr/share"
mkdir -p tip man/man1 bash-completion/completions zsh/vendor-completions fish/vendor_completions.d
"$built/tip" man-pages man/man1
gzip -9n man/man1/*
"$built/tip" completions bash >bash-completion/completions/tip
"$built/tip" completions zsh >zsh/vendor-completions/_tip
"$built/tip" completions fish >fish/vendor_completions.d/tip.fish
cd "$OLDPWD"
cp -r grafana "$root/usr/share/tip"
pack tip

root=$work/tip-dkms
add "usr/src/dm-tip-$module" dm-target/dm-tip.c dm-target/*.h dm-target/Kbuild dm-target/Makefile dm-target/dkms.conf
pack tip-dkms
ls "$out"/tip*.deb
