SUMMARY = "A/B boot and signed updates"
DESCRIPTION = "twinctl for the device, and in twinboot-native the tool that builds releases. See docs/yocto.md."
SECTION = "base"

# All but the first are the libraries', which THIRD-PARTY has. After wrynose, LICENSE is an SPDX expression.
TWINBOOT_AND = "${@'AND' if os.path.exists(d.expand('${COREBASE}/meta/lib/oe/spdx_license.py')) else '&'}"
LICENSE = "Apache-2.0 ${TWINBOOT_AND} BSD-2-Clause ${TWINBOOT_AND} BSD-3-Clause ${TWINBOOT_AND} MIT"
LIC_FILES_CHKSUM = "file://${TWINBOOT_LICENSE};md5=181fb798133d8947f1720eaffac0de37"

require twinboot-origin.inc

inherit systemd update-rc.d

TWINBOOT_DOCS = "${TWINBOOT_PREFIX}/share/doc/twinboot"

do_install() {
    programs="${TWINBOOT_PREFIX}/lib/twinboot/${TWINBOOT_GOARCH}"
    [ -d "$programs" ] || bbfatal "this twinboot has no programs for ${TWINBOOT_GOARCH}: make it with ARCHES=${TWINBOOT_GOARCH}"
    install -D -m 0755 -t ${D}${bindir} "$programs/twinctl"
    install -D -m 0644 -t ${D}${datadir}/twinboot ${TWINBOOT_DOCS}/LICENSE ${TWINBOOT_DOCS}/THIRD-PARTY

    install -D -m 0644 -t ${D}${systemd_system_unitdir} ${TWINBOOT_DOCS}/packaging/systemd/twinboot-agent.service
    install -D -m 0755 ${TWINBOOT_DOCS}/packaging/sysvinit/twinboot.sh ${D}${sysconfdir}/init.d/twinboot
    install -D -m 0644 -t ${D}${datadir}/dbus-1/system.d ${TWINBOOT_DOCS}/packaging/dbus/twinboot.conf
}

do_install:class-native() {
    install -D -m 0755 -t ${D}${bindir} ${TWINBOOT_PREFIX}/bin/twinboot ${TWINBOOT_PREFIX}/bin/twinctl
}

# init and the others go into an initramfs, and so into no package.
SYSROOT_PREPROCESS_FUNCS:append:class-target = " twinboot_stage_programs"
twinboot_stage_programs() {
    install -D -t ${SYSROOT_DESTDIR}/sysroot-only/twinboot/${TWINBOOT_GOARCH} ${TWINBOOT_PREFIX}/lib/twinboot/${TWINBOOT_GOARCH}/*
}

# THIRD-PARTY changes with each library, so LIC_FILES_CHKSUM cannot pin it.
addtask populate_lic after do_compile
python do_populate_lic:append() {
    for folder, _, names in os.walk(d.getVar("LICSSTATEDIR")):
        if "recipeinfo" in names:
            bb.utils.copyfile(d.expand("${TWINBOOT_DOCS}/THIRD-PARTY"), os.path.join(folder, "THIRD-PARTY"))
}

# The main package starts nothing, since `twinboot build` adds what the project's confirm asks for.
# twinboot-agent is for images that do not go through that.
PACKAGE_BEFORE_PN = "${PN}-agent"
FILES:${PN}-agent = "${systemd_system_unitdir} ${sysconfdir}/init.d ${datadir}/dbus-1"
FILES:${PN} += "${datadir}/twinboot"
RDEPENDS:${PN}-agent:class-target = "${PN}"
RRECOMMENDS:${PN}:class-target = "ca-certificates"
SYSTEMD_PACKAGES = "${PN}-agent"
SYSTEMD_SERVICE:${PN}-agent = "twinboot-agent.service"
INITSCRIPT_PACKAGES = "${PN}-agent"
INITSCRIPT_NAME = "twinboot"
INITSCRIPT_PARAMS = "defaults 99"

# The programs are static and stripped, and no C compiler has seen them.
INHIBIT_PACKAGE_STRIP = "1"
INHIBIT_PACKAGE_DEBUG_SPLIT = "1"
INHIBIT_SYSROOT_STRIP = "1"
INSANE_SKIP:${PN} += "already-stripped ldflags"

BBCLASSEXTEND = "native"
