#!/bin/sh
# Unpacks Debian 12's kernels for the QEMU guest under target/guest, and builds dm-tip for each.
# Nothing is installed, so the machine's own boot menu stays as it is.
set -eu
PATH=$PATH:/usr/sbin:/sbin
top=$(cd "$(dirname "$0")/.." && pwd)

depends() {
	apt-cache depends "$1" 2>/dev/null | sed -n "s/^ *Depends: \\($2.*\\)/\\1/p" | head -n 1
}

offered() {
	apt-cache pkgnames "$1" | grep -x "$2"
}

# The newest image of a series whose headers are offered too. The metapackages cannot say, since
# they lag behind while a new kernel waits to be signed.
newest_image() {
	offered "linux-headers-$1." 'linux-headers-[0-9.+deb-]*-amd64' | sort -rV | while read -r headers; do
		image=linux-image-${headers#linux-headers-}
		offered "$image" "$image" || offered "$image" "$image-unsigned" || true
	done | head -n 1
}

unpack() {
	release=${1#linux-image-}
	release=${release%-unsigned}
	headers=linux-headers-$release
	rm -rf ./*
	apt-get download -qq "$1" "$headers" "$(depends "$headers" 'linux-headers-.*-common')" \
		"$(depends "$headers" linux-kbuild)" 2>download.log || { cat download.log >&2; exit 1; }
	dpkg-deb --fsys-tarfile linux-image-*.deb | tar -x --wildcards '*/vmlinuz-*' '*/modules.builtin*' \
		'*/modules.order' '*/drivers/md/*' '*/virtio*' '*/9p/*' '*/kernel/fs/*' '*/kernel/lib/*' '*/crypto/*' \
		'*/sunrpc/*' '*/dns_resolver/*'
	for package in linux-headers-*.deb linux-kbuild-*.deb; do dpkg-deb -x "$package" .; done
	rm ./*.deb
	[ -e lib/modules/"$release"/kernel ] || { rm -rf lib && ln -s usr/lib lib; }
	sed -i "s|/usr/src/|$PWD/usr/src/|" usr/src/"$headers"/Makefile
	echo "$release" >release
}

# The modules that the guest starts with, each after those that it needs.
make_initramfs() {
	rm -rf initramfs
	mkdir -p initramfs/bin initramfs/host
	cp /bin/busybox initramfs/bin
	cp "$top/tools/rig/guest-init.sh" initramfs/init
	modprobe -d "$PWD" -S "$release" --show-depends -a virtio_pci virtio_blk 9pnet_virtio 9p \
		crc32c_generic ext4 xfs dm-flakey dm-delay raid0 | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
		while read -r module; do
			name=$(basename "$module" .xz)
			xz -dcf "$module" >"initramfs/$name"
			echo "$name" >>initramfs/modules
		done
	(cd initramfs && find . | busybox cpio -o -H newc 2>/dev/null) >initramfs.cpio
}

# build_module FOLDER [SED_SCRIPT]
build_module() {
	mkdir -p "$1"
	cp -pu "$top"/dm-target/*.h "$top"/dm-target/Kbuild "$1"
	sed "${2:-}" "$top/dm-target/dm-tip.c" >"$1/edited"
	cmp -s "$1/edited" "$1/dm-tip.c" || cp "$1/edited" "$1/dm-tip.c"
	# Kbuild passes -Wall itself. On users' machines a new compiler's warning must not stop the build.
	make -s -C "usr/src/linux-headers-$release" M="$PWD/$1" KCFLAGS=-Werror CONFIG_DEBUG_INFO_BTF_MODULES= modules
}

prepare() {
	image=$(newest_image "$1")
	if [ -z "$image" ]; then
		echo "This system does not offer Debian's Linux $1, so the guest tests on it are skipped" >&2
		return
	fi
	mkdir -p "$top/target/guest/$1"
	cd "$top/target/guest/$1"
	if [ ! -e release ] || [ ! -d "lib/modules/$(cat release)/kernel/net/sunrpc" ]; then
		unpack "$image"
	fi
	release=$(cat release)
	mkdir -p "lib/modules/$release/extra"
	build_module module
	# A test shows that it notices when either of the buffer's invalidations is missing.
	build_module without-start 's/tip_invalidate(buffer, io);/(void)0;/'
	build_module without-end 's/tip_invalidate(tt->buffer, io);/(void)0;/'
	if ! cmp -s module/dm-tip.ko "lib/modules/$release/extra/dm-tip.ko"; then
		cp module/dm-tip.ko "lib/modules/$release/extra"
		depmod -b "$PWD" "$release"
	fi
	cmp -s initramfs/init "$top/tools/rig/guest-init.sh" || make_initramfs
}

unset MAKEFLAGS
prepare 6.1 &
older=$!
prepare 6.12
wait "$older"
