# Leaves at TWINBOOT_PREFIX what `make install` would: from the source, from a tarball, or from an installed twinboot.

TWINBOOT_TARBALL ??= ""
TWINBOOT_SRC_URI ??= ""
TWINBOOT_SRCREV ??= ""
TWINBOOT_GOARM ??= ""
# Go takes an empty GOPROXY for its default.
TWINBOOT_GOPROXY ??= ""
TWINBOOT_GOMODCACHE ??= "${DL_DIR}/twinboot-go-modules"
TWINBOOT_GOCACHE ??= "${WORKDIR}/go-cache"
TWINBOOT_GOPROXY[vardepvalue] = ""
TWINBOOT_GOMODCACHE[vardepvalue] = ""
TWINBOOT_GOCACHE[vardepvalue] = ""

# scarthgap has no UNPACKDIR.
S = "${@d.getVar('UNPACKDIR') or d.getVar('WORKDIR')}/twinboot"
TWINBOOT_PREFIX = "${S}"
TWINBOOT_LICENSE = "share/doc/twinboot/LICENSE"
TWINBOOT_GOARCH = ""

def twinboot_has_new_go(d):
    """Tells from the layers' file names, since one recipe cannot ask for another's version."""
    import glob, re
    preferred = d.getVar("PREFERRED_VERSION_go-binary-native")
    names = [preferred] if preferred else [
        os.path.basename(path) for layer in d.getVar("BBLAYERS").split()
        for path in glob.glob(layer + "/recipes-*/go/go-binary-native_*.bb")]
    # go.mod has this number.
    return any(int(minor) >= 26 for name in names for minor in re.findall(r"1\.(\d+)", name)[:1])

def twinboot_use_source(d, uri, revision):
    d.setVar("SRC_URI", uri + ";destsuffix=twinboot")
    d.setVar("SRCREV", revision)
    d.setVar("PV", "0+git")
    d.setVar("TWINBOOT_PREFIX", "${WORKDIR}/prefix")
    d.setVar("TWINBOOT_LICENSE", "LICENSE")
    d.appendVar("DEPENDS", " go-binary-native")
    bb.build.addtask("do_fetch_modules", "do_configure", "do_patch do_prepare_recipe_sysroot", d)

def twinboot_use_programs(d, uris):
    d.setVar("SRC_URI", uris)
    d.setVarFlag("do_compile", "noexec", "1")

def twinboot_use_tarball(d, tarball):
    import re
    if "://" not in tarball and not (os.path.isabs(tarball) and os.path.isfile(tarball)):
        bb.parse.mark_dependency(d, os.path.abspath(tarball))
        raise twinboot.Refusal("TWINBOOT_TARBALL is %s, which is no URI and no absolute path of a file" % tarball)
    uri = tarball
    if "://" not in tarball:
        # Not the whole path, which would be in the signature.
        d.prependVar("FILESEXTRAPATHS", os.path.dirname(tarball) + ":")
        uri = "file://" + os.path.basename(tarball)
    twinboot_use_programs(d, uri + ";subdir=twinboot;striplevel=1")
    named = re.search(r"/twinboot-(\d[\w.~+]*)-(\w+)\.tar\.gz", tarball)
    d.setVar("PV", named.group(1) if named else "0")

def twinboot_choose_origin(d):
    """Returns whether twinboot is built from source."""
    import glob
    top = os.path.realpath(d.expand("${TWINBOOT_LAYERDIR}/../.."))
    if d.getVar("TWINBOOT_TARBALL"):
        twinboot_use_tarball(d, d.getVar("TWINBOOT_TARBALL"))
        return False

    has_new_go, uri = twinboot_has_new_go(d), d.getVar("TWINBOOT_SRC_URI")
    if uri:
        if not has_new_go:
            raise twinboot.Refusal("TWINBOOT_SRC_URI needs Go 1.26, and no layer has that: set TWINBOOT_TARBALL")
        if not d.getVar("TWINBOOT_SRCREV"):
            raise twinboot.Refusal("TWINBOOT_SRC_URI needs a commit in TWINBOOT_SRCREV")
        twinboot_use_source(d, uri, d.getVar("TWINBOOT_SRCREV"))
        return True

    # The rest follows what lies around the layer, which the parser's cache does not watch.
    d.setVar("BB_DONT_CACHE", "1")
    if top.endswith("/share/doc/twinboot"):
        d.prependVar("FILESEXTRAPATHS", top[:-len("/share/doc/twinboot")] + ":")
        names = ["bin/twinboot", "bin/twinctl", "lib/twinboot"] + ["share/doc/twinboot/" + name for name in (
            "LICENSE", "THIRD-PARTY", "packaging/systemd", "packaging/sysvinit", "packaging/dbus")]
        twinboot_use_programs(d, " ".join("file://%s;subdir=twinboot" % name for name in names))
        d.setVar("PV", "0")
        return False

    if has_new_go and os.path.exists(top + "/.git") and os.path.exists(top + "/cmds/twinboot"):
        try:
            revision, _ = bb.process.run(["git", "rev-parse", "HEAD"], cwd=top)
        except bb.process.CmdError as error:
            raise twinboot.Refusal("git cannot read %s: %s" % (top, error)) from None
        twinboot_use_source(d, "git://%s;protocol=file;nobranch=1" % top, revision.strip())
        return True

    tarballs = glob.glob("%s/dist/twinboot-[0-9]*-%s.tar.gz" % (glob.escape(top), twinboot.machine.goarch(d.getVar("BUILD_ARCH"))))
    if len(tarballs) != 1:
        cause = "the layer is not in a clone of twinboot" if has_new_go else "no layer has Go 1.26"
        raise twinboot.Refusal("%s: run `make dist` in twinboot's clone, or set TWINBOOT_TARBALL to what that writes" % cause)
    twinboot_use_tarball(d, tarballs[0])
    return False

python () {
    try:
        goarm = ""
        if d.getVar("CLASSOVERRIDE") == "class-target":
            d.setVar("TWINBOOT_GOARCH", twinboot.machine.goarch(d.getVar("TARGET_ARCH")))
            if d.getVar("TWINBOOT_GOARCH") == "arm":
                goarm = twinboot.machine.goarm(d.getVar("TUNE_FEATURES"))
        is_compiled, given = twinboot_choose_origin(d), d.getVar("TWINBOOT_GOARM")
        if goarm not in ("", "7") and not is_compiled and not given:
            raise twinboot.Refusal("ready programs are for ARMv7 with VFP: "
                "make them with `make dist GOARM=%s`, and set TWINBOOT_GOARM = \"%s\"" % (goarm, goarm))
        d.setVar("TWINBOOT_GOARM", goarm and (given or goarm))
    except twinboot.Refusal as refusal:
        raise bb.parse.SkipRecipe(str(refusal))
}

TWINBOOT_GO_ENV = "GOENV=off GOWORK=off GOTOOLCHAIN=local GOFLAGS=-modcacherw GOPATH='${WORKDIR}/go-path' \
    GOMODCACHE='${TWINBOOT_GOMODCACHE}' GOCACHE='${TWINBOOT_GOCACHE}'"

# go.sum pins each module. A list of them here would have to follow every change of go.mod.
python do_fetch_modules() {
    proxy = "off" if bb.utils.to_boolean(d.getVar("BB_NO_NETWORK")) else d.getVar("TWINBOOT_GOPROXY")
    for module in ("${S}", "${S}/cmds/rescue"):
        try:
            bb.fetch2.runfetchcmd(d.expand("cd %s && ${TWINBOOT_GO_ENV} GOPROXY='%s' go mod download" % (module, proxy)), d)
        except bb.fetch2.FetchError as error:
            bb.fatal(str(error))
}
do_fetch_modules[network] = "1"
do_fetch_modules[vardepsexclude] = "BB_NO_NETWORK"

do_configure[noexec] = "1"

do_compile() {
    export ${TWINBOOT_GO_ENV} GOPROXY=off GOARM="${TWINBOOT_GOARM}" GOMAXPROCS="${TWINBOOT_JOBS}"
    # The Makefile's own links lead into an earlier sysroot.
    rm -rf bin build ${WORKDIR}/prefix
    oe_runmake install DEPS=no ARCHES="${TWINBOOT_GOARCH}" PREFIX=${WORKDIR}/prefix DESTDIR=
}
TWINBOOT_JOBS = "${@oe.utils.parallel_make(d) or ''}"
TWINBOOT_JOBS[vardepvalue] = ""
