#!/bin/sh
# Install the Debian packages that `make demo`, `make test` or `make bench` lacks.
# Usage: deps.sh demo|unit|test|bench
set -eu

demo="qemu-system-arm qemu-system-x86 qemu-system-misc swtpm age openssl mtools e2fsprogs squashfs-tools kmod debian-archive-keyring debootstrap ca-certificates"
unit="e2fsprogs squashfs-tools erofs-utils libubootenv-tool u-boot-tools cryptsetup-bin gdisk fdisk dosfstools mtools openssl zstd bsdutils nginx-light rauc dbus libglib2.0-bin curl age softhsm2 opensc device-tree-compiler bmap-tools android-sdk-libsparse-utils lz4 bzip2 xz-utils debian-archive-keyring debootstrap cpio mtd-utils swtpm xorriso grub-common"
test="$demo $unit git shellcheck qemu-user xz-utils mmdebstrap uidmap exfatprogs ntfs-3g fakechroot busybox sbsigntool binutils openssh-client chromium"

case ${1-} in
demo) wanted=$demo ;;
unit) wanted=$unit ;;
test) wanted=$test ;;
bench) wanted="$test rauc-service casync xdelta3 time" ;;
*)
	echo "usage: $0 demo|unit|test|bench" >&2
	exit 2
	;;
esac

# shellcheck disable=SC2086 # One word for each package.
exec "$(dirname "$0")/apt-install.sh" $wanted
