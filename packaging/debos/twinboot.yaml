# A Debian root for twinboot. It leaves root.squashfs, the kernel and its modules in a new
# directory twinboot-parts, ready for `twinboot bundle`, `initramfs` and `image`. Nobody can log in yet.
# Copy this file and the twinboot-device package from `make dist` into one directory, and run:
#   debos -t arch:arm64 -t deb:twinboot-device_VERSION_arm64.deb twinboot.yaml
{{ $arch := or .arch "arm64" }}
architecture: {{ $arch }}

actions:
  - action: debootstrap
    suite: bookworm
    variant: minbase
    components: [main]
    {{ if .mirror }}mirror: {{ .mirror }}{{ end }}

  # tiny-initramfs only keeps the kernel's package from bringing a larger one. It is not used.
  - action: apt
    packages: [systemd-sysv, udev, dbus, tiny-initramfs, linux-image-{{ or .flavour $arch }}]

  - action: overlay
    source: {{ .deb }}
    destination: /twinboot-device.deb

  - action: run
    chroot: true
    command: dpkg -i /twinboot-device.deb && rm /twinboot-device.deb && systemctl enable twinboot-agent.service

  - action: run
    description: Export the kernel, and make the image
    command: >-
      mkdir "$ARTIFACTDIR/twinboot-parts" && cd "$ARTIFACTDIR/twinboot-parts" && mkdir lib &&
      cp -a "$ROOTDIR/lib/modules" lib/ && cp "$ROOTDIR"/boot/vmlinuz-* vmlinuz &&
      mksquashfs "$ROOTDIR" root.squashfs -quiet -comp zstd -e boot
