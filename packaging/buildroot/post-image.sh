#!/bin/sh
# Build a release from Buildroot's folder of images, and copy it to IMAGES/twinboot.
# The project's own output folder keeps the history, and nothing is published.
#
# TWINBOOT_DTBS lists the kernel's device trees as FILE:NAME, where FILE is in IMAGES, and NAME is what U-Boot asks for.
# Without it, they are IMAGES/*.dtb.
set -eu

if [ $# -lt 3 ] || [ ! -d "$1" ] || [ ! -f "$2" ]; then
	echo "usage: $0 IMAGES PROJECT VERSION [FLAG...], with the path of twinboot.toml and flags of twinboot build" >&2
	exit 2
fi
images=$(cd "$1" && pwd) project=$2 version=$3
shift 3
flags=" $* "

# sets KEY [VALUE]: the project has that key, in any table.
sets() { grep -Eiq "^([^#]*[.{,])?[[:space:]]*$1[[:space:]]*=[[:space:]]*[\"']?${2-}" "$project"; }

# is_open FLAG KEY: the user has chosen neither.
is_open() {
	case $flags in *" $1"[\ =]*) return 1 ;; esac
	! sets "$2"
}

# first PATTERN...: print the first image that matches.
first() {
	for pattern; do
		for file in "$images"/$pattern; do
			[ ! -f "$file" ] || { echo "${file#"$images"/}" && return; }
		done
	done
	return 1
}

# all PATTERN...: print an image for each, if each has one.
all() {
	found=
	for wanted; do found="$found $(first "$wanted")" || return; done
	echo "$found"
}

is_pi() { [ -d "$images/rpi-firmware" ]; }

# A bootloader's parts often lie beside the whole, so a whole one comes first.
loaders() {
	if sets loader grub; then
		first 'efi-part/EFI/BOOT/boot*.efi'
	elif is_pi; then
		sets loader tryboot || first u-boot.bin
	elif ! sets board uefi; then
		first u-boot-sunxi-with-spl.bin u-boot-rockchip.bin imx8-boot-sd.bin flash.bin 'u-boot*.imx' ||
			all 'tiboot3*.bin' 'tispl.bin*' 'u-boot.img*' || all 'tf-a*.stm32' 'fip*.bin' ||
			all idbloader.img u-boot.itb || all MLO 'u-boot*.img' || all SPL 'u-boot*.img' ||
			all boot.bin u-boot.itb || all u-boot-spl.bin u-boot.itb || first boot.bin BOOT.BIN
	fi
}

device_trees() {
	for file in "$images"/*.dtb; do
		case ${file##*/} in u-boot*.dtb | '*.dtb') ;; *) echo "${file##*/}:${file##*/}" ;; esac
	done
}

if is_open --kernel kernel_image && kernel=$(first bzImage zImage Image Image.gz vmlinuz.efi uImage); then
	set -- "$@" --kernel "$images/$kernel"
fi

# Without a board, the disk has no place for a bootloader.
if sets board && is_open --loader loaders; then
	for loader in $(loaders); do set -- "$@" --loader "$images/$loader"; done
fi

trees=${TWINBOOT_DTBS-$(device_trees)}
if is_pi; then
	if ! sets boot_files; then
		for file in "$images"/rpi-firmware/*; do
			# Buildroot's cmdline.txt names a root partition of its own layout.
			[ "${file##*/}" = cmdline.txt ] || set -- "$@" --boot-file "$file:${file##*/}"
		done
		for tree in $trees; do set -- "$@" --boot-file "$images/${tree%:*}"; done
	fi
elif is_open --dtb dtb; then
	if [ "$(echo "$trees" | wc -w)" -eq 1 ]; then
		set -- "$@" --dtb "$images/${trees%:*}"
	elif ! sets boot_files; then
		for tree in $trees; do set -- "$@" --boot-file "$images/${tree%:*}:dtbs/${tree#*:}"; done
	fi
fi

exec twinboot build --project "$project" --version "$version" --no-publish --copy-to "$images/twinboot" "$@" \
	"$images/rootfs.tar"
