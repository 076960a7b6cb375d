# Untested: no BitBake has run this recipe. It is written for Yocto 5.0.
# Unpack the twinboot-VERSION-HOSTARCH.tar.gz from `make dist` into files/twinboot, with --strip-components=1.
# The programs are static, so it needs no Go of the right age. twinboot-native has the host's tool.
# Without systemd, set health.checks in twinboot.toml, or have your application run `twinctl mark-good`.
SUMMARY = "A/B boot and signed updates"
# All but the first are the libraries', which THIRD-PARTY lists.
LICENSE = "BSD-3-Clause & Apache-2.0 & BSD-2-Clause & MIT"
LIC_FILES_CHKSUM = "file://share/doc/twinboot/LICENSE;md5=181fb798133d8947f1720eaffac0de37"
COMPATIBLE_HOST = "(x86_64|aarch64|arm|riscv64)-.*linux.*"

SRC_URI = "file://twinboot"
S = "${WORKDIR}/twinboot"

inherit goarch systemd update-rc.d

SYSTEMD_SERVICE:${PN} = "twinboot-agent.service"
INITSCRIPT_NAME = "twinboot"
INITSCRIPT_PARAMS = "defaults 99"
INHIBIT_PACKAGE_STRIP = "1"
INHIBIT_SYSROOT_STRIP = "1"
INSANE_SKIP:${PN} += "already-stripped ldflags"

do_install() {
    install -D -m 0755 ${S}/lib/twinboot/${TARGET_GOARCH}/twinctl ${D}${bindir}/twinctl
    install -D -m 0644 -t ${D}${systemd_system_unitdir} ${S}/share/doc/twinboot/packaging/systemd/twinboot-agent.service
    install -D -m 0755 ${S}/share/doc/twinboot/packaging/sysvinit/twinboot.sh ${D}${sysconfdir}/init.d/twinboot
}

do_install:class-native() {
    install -d ${D}${prefix}
    cp -R ${S}/bin ${S}/lib ${D}${prefix}
}

BBCLASSEXTEND = "native"
