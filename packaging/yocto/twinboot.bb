# Untested: no BitBake has run this recipe. It is written for Yocto 5.0.
# Unpack the twinboot-VERSION-HOSTARCH.tar.gz from `make dist` beside it, as files/twinboot.
# The programs are static, so it needs no Go of the right age. twinboot-native has the host's tool.
SUMMARY = "A/B boot and signed updates"
# THIRD-PARTY has the licences of the libraries.
LICENSE = "BSD-3-Clause"
LIC_FILES_CHKSUM = "file://share/doc/twinboot/LICENSE;md5=181fb798133d8947f1720eaffac0de37"

SRC_URI = "file://twinboot"
S = "${WORKDIR}/twinboot"

inherit goarch systemd

SYSTEMD_SERVICE:${PN} = "twinboot-agent.service"
INHIBIT_PACKAGE_STRIP = "1"
INHIBIT_SYSROOT_STRIP = "1"
INSANE_SKIP:${PN} += "already-stripped ldflags"

do_install() {
    install -D -m 0755 ${S}/lib/twinboot/${TARGET_GOARCH}/twinctl ${D}${bindir}/twinctl
    install -D -m 0644 -t ${D}${systemd_system_unitdir} ${S}/share/doc/twinboot/packaging/systemd/twinboot-agent.service
}

do_install:class-native() {
    install -d ${D}${prefix}
    cp -R ${S}/bin ${S}/lib ${D}${prefix}
}

BBCLASSEXTEND = "native"
