# The image type "twinboot": a signed bundle, a disk and deltas. docs/yocto.md is the manual. In local.conf:
#   IMAGE_CLASSES += "twinboot-image"
#   IMAGE_FSTYPES += "twinboot"
#   TWINBOOT_PROJECT = "/path/to/twinboot.toml"
#   TWINBOOT_VERSION = "1.0"
#
# do_image_twinboot          packs the root, under pseudo.
# do_image_twinboot_release  runs `twinboot build`. It follows do_image_complete, as the SBOM does.
# do_image_twinboot_check    runs every time, and brings back outputs that are gone.
#
# The last two use no shared state: a release depends on the project's history, and must end up in it.
# rm_work keeps their stamps, since their names start with do_image.

TWINBOOT_PROJECT ??= ""
TWINBOOT_VERSION ??= ""
TWINBOOT_VARIANT ??= ""
TWINBOOT_DEV ??= "0"
TWINBOOT_REPLACE ??= "1"
TWINBOOT_OUT ??= ""
TWINBOOT_ARGS ??= ""
TWINBOOT_DEPENDS ??= ""
# TWINBOOT_KERNEL, _DTB, _LOADERS, _BOOT_FILES, _EFI_STUB and _SBOM have no default, since empty means "none".

# This lists what an image has deployed.
TWINBOOT_RECORD = "${TMPDIR}/twinboot/${MACHINE}/${PN}.json"

# The package brings twinboot's licences into the image's manifest and SBOM.
IMAGE_INSTALL:append = "${@bb.utils.contains('IMAGE_FSTYPES', 'twinboot', ' twinboot', '', d)}"

# Not the image type tar, which drops file capabilities. Status 1 means that another task has linked to a file.
IMAGE_CMD:twinboot = "tar --xattrs --xattrs-include='*' --sort=name --format=posix --pax-option=delete=atime,delete=ctime \
    --numeric-owner -cf ${IMGDEPLOYDIR}/${IMAGE_NAME}.twinboot.tar -C ${IMAGE_ROOTFS} . || [ $? -eq 1 ]"
do_image_twinboot[subimages] = "twinboot.tar"
SPDX_IMAGE_PURPOSE:twinboot = "archive"

def twinboot_project(d):
    return twinboot.project.Project(d.getVar("TWINBOOT_PROJECT"), d.getVar("TWINBOOT_VARIANT"))

def twinboot_is_dev(d):
    return bb.utils.to_boolean(d.getVar("TWINBOOT_DEV"), False)

def twinboot_is_temporary(d, path):
    return any(oe.path.is_path_parent(os.path.realpath(d.getVar(name)), os.path.realpath(path)) for name in ("TMPDIR", "DEPLOY_DIR"))

# The time of day alone makes no new release, and would change the signature while the task runs.
def twinboot_timeless_version(d):
    timeless = d.createCopy()
    for name in ("DATE", "TIME"):
        timeless.setVar(name, "0")
    return timeless.getVar("TWINBOOT_VERSION").replace(d.getVar("DATETIME"), "00")
TWINBOOT_VERSION[vardepvalue] = "${@twinboot_timeless_version(d)}"

def twinboot_boot_files(d, project):
    """Returns the flags of `twinboot build` for the boot's files, each as (flag, before, path, after)."""
    deployed = lambda name: os.path.join(d.getVar("DEPLOY_DIR_IMAGE"), name)
    board = project.text("build.board").lower()
    kernels = d.expand("${KERNEL_IMAGETYPE} %s %s" % (d.getVar("KERNEL_IMAGETYPES") or "", d.getVar("KERNEL_ALT_IMAGETYPE") or "")).split()
    trees = [os.path.basename(name) for name in (d.getVar("KERNEL_DEVICETREE") or "").split() if name.endswith(".dtb")]

    def default_kernel():
        plain = [name for name in kernels if name != "fitImage"]
        if not plain:
            raise twinboot.Refusal("twinboot takes no fitImage: add the plain kernel to KERNEL_IMAGETYPES")
        return plain[:1]

    def default_tree():
        if board in ("raspberrypi", "uefi"):
            return []
        if len(trees) > 1:
            raise twinboot.Refusal("KERNEL_DEVICETREE has %s: set TWINBOOT_DTB to one of them, or to \"\" for the bootloader's" % ", ".join(trees))
        return trees

    def default_stub():
        return ["linux%s.efi.stub" % {"x86_64": "x64", "aarch64": "aa64"}.get(d.getVar("TARGET_ARCH"), d.getVar("TARGET_ARCH"))] if board == "uefi" else []

    files = []
    for flag, key, given, default, in_build in (
        ("--kernel", "kernel_image", d.getVar("TWINBOOT_KERNEL"), default_kernel, kernels),
        ("--dtb", "dtb", d.getVar("TWINBOOT_DTB"), default_tree, trees),
        ("--loader", "loaders", d.getVar("TWINBOOT_LOADERS"), list, None),
        ("--boot-file", "boot_files", d.getVar("TWINBOOT_BOOT_FILES"), list, None),
        ("--efi-stub", "efi_stub", d.getVar("TWINBOOT_EFI_STUB"), default_stub, None),
    ):
        own = project.texts("build." + key) if given is None else []
        for value in own or (default() if given is None else given.replace(";", ":").split()):
            before, name, after = twinboot.project.split_file(key, value)
            if own and os.path.exists(project.beside(name)):
                files.append((flag, before, project.beside(name), after))
            # twinboot looks in the root for a kernel or a device tree that is none of the build's.
            elif not own or in_build is None or name in in_build:
                files.append((flag, before, deployed(name), after))
    return files

def twinboot_check_settings(d, project):
    version = d.getVar("TWINBOOT_VERSION")
    if not twinboot.project.is_version(version):
        raise twinboot.Refusal("TWINBOOT_VERSION is \"%s\": set it to the release's version, like 1.10.0 or 2.0-rc.1" % version)
    if not d.getVar("IMAGE_LINK_NAME"):
        raise twinboot.Refusal("the image type twinboot needs an IMAGE_LINK_NAME")
    out = project.beside(d.getVar("TWINBOOT_OUT") or project.out)
    if twinboot_is_temporary(d, out):
        raise twinboot.Refusal("%s keeps the earlier releases, so it must outlast a clean: move it out of TMPDIR and DEPLOY_DIR" % out)
    for path in [] if twinboot_is_dev(d) or d.getVar("TWINBOOT_ARGS") else project.key_files():
        if not os.path.exists(path):
            raise twinboot.Refusal("the key %s is missing: to build without it, set TWINBOOT_DEV = \"1\"" % path)
    if project.text("build.confirm").lower() == "boot" and "twinboot-agent" in d.getVar("PACKAGE_INSTALL").split():
        raise twinboot.Refusal("with confirm = \"boot\", the build decides what starts: take twinboot-agent out of the image")

def twinboot_add_tasks(d):
    if twinboot.machine.goarch(d.getVar("TARGET_ARCH")) == "arm":
        twinboot.machine.goarm(d.getVar("TUNE_FEATURES"))
    if os.path.isabs(d.getVar("TWINBOOT_PROJECT")):
        bb.parse.mark_dependency(d, d.getVar("TWINBOOT_PROJECT"))
    project = twinboot_project(d)

    inputs = project.inputs() + ([project.beside("twinboot-dev.key")] if twinboot_is_dev(d) else [])
    # What the build itself makes is in the signature through its tasks.
    inputs = [path for path in inputs if not twinboot_is_temporary(d, path)]
    for path in inputs:
        # Also if the recipe is skipped: then BitBake looks again once the file is there.
        bb.parse.mark_dependency(d, path)
    twinboot_check_settings(d, project)
    files = twinboot_boot_files(d, project)
    inputs += [path for _, _, path, _ in files if not twinboot_is_temporary(d, path)]
    if d.getVar("TWINBOOT_SBOM") and os.path.isabs(d.getVar("TWINBOOT_SBOM")) and not twinboot_is_temporary(d, d.getVar("TWINBOOT_SBOM")):
        inputs.append(d.getVar("TWINBOOT_SBOM"))
    d.appendVarFlag("do_image_twinboot_release", "file-checksums", "".join(
        " %s:%s" % (os.path.realpath(path), "*" in path or os.path.exists(path)) for path in sorted(set(inputs))))

    depends = ["twinboot-native:do_populate_sysroot", d.expand("${MLPREFIX}twinboot:do_populate_sysroot"), d.getVar("TWINBOOT_DEPENDS")]
    from_build = {flag for flag, _, path, _ in files if twinboot_is_temporary(d, path)}
    if from_build & {"--kernel", "--dtb"}:
        depends.append("virtual/kernel:do_deploy")
    if "--loader" in from_build and any(d.getVar(name) for name in ("PREFERRED_PROVIDER_virtual/bootloader", "UBOOT_MACHINE")):
        depends.append("virtual/bootloader:do_deploy")
    if "--efi-stub" in from_build:
        depends.append("systemd-boot:do_deploy")
    for task in ("do_image_twinboot_release", "do_image_twinboot_check"):
        d.appendVarFlag(task, "depends", " " + " ".join(depends))
    bb.build.addtask("do_image_twinboot_release", None, "do_image_complete do_create_image_sbom_spdx", d)
    bb.build.addtask("do_image_twinboot_check", "do_build", "do_image_twinboot_release", d)

python () {
    if "twinboot" in d.getVar("IMAGE_FSTYPES").split():
        try:
            twinboot_add_tasks(d)
        except twinboot.Refusal as refusal:
            raise bb.parse.SkipRecipe(str(refusal))
}

def twinboot_history(d, project):
    """Returns the folder of this image's releases. In a shared one, two images would replace each other's."""
    out = project.beside(d.getVar("TWINBOOT_OUT") or project.out)
    if twinboot_is_dev(d):
        out = os.path.join(out, "development")
    mark, own = os.path.join(out, "yocto-image"), d.expand("${PN}-${MACHINE}")
    bb.utils.mkdirhier(out)
    with bb.utils.fileslocked([d.expand("${TMPDIR}/twinboot.lock")]):
        if not os.path.exists(mark):
            with open(mark, "w") as file:
                file.write(own + "\n")
        with open(mark) as file:
            owner = file.read().strip()
    if owner == own:
        return out
    bb.warn("%s has the releases of %s, so this image's go to %s/%s. Set TWINBOOT_VARIANT or TWINBOOT_OUT for it, "
        "or if it takes over from that image, delete %s" % (out, owner, out, own, mark))
    return os.path.join(out, own)

def twinboot_command(d, project, out, copies):
    import glob, shlex
    image = d.expand("${DEPLOY_DIR_IMAGE}/${IMAGE_LINK_NAME}")
    command = [d.expand("${STAGING_BINDIR_NATIVE}/twinboot"), "build", "--project", project.path,
        "--version", d.getVar("TWINBOOT_VERSION"), "--no-publish", "--out", out, "--copy-to", copies]
    if d.getVar("TWINBOOT_VARIANT"):
        command += ["--variant", d.getVar("TWINBOOT_VARIANT")]
    if twinboot_is_dev(d):
        command.append("--dev")
    elif bb.utils.to_boolean(d.getVar("TWINBOOT_REPLACE"), False):
        command.append("--replace")

    for flag, before, pattern, after in twinboot_boot_files(d, project):
        paths = [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern))
        if not paths:
            bb.fatal("%s, for %s, is neither beside the project nor deployed: correct the name, "
                "or add its recipe to TWINBOOT_DEPENDS, as RECIPE:do_deploy" % (pattern, flag))
        for path in paths:
            command += [flag, before + path + after]

    sbom = d.getVar("TWINBOOT_SBOM")
    if sbom is None and not project.text("build.sbom"):
        # By the class, and not by the file, which an earlier build may have left.
        if bb.data.inherits_class("create-spdx-3.0", d):
            sbom = image + ".spdx.json"
        elif bb.data.inherits_class("create-spdx-2.2", d):
            sbom = image + ".spdx.tar.zst"
    if sbom:
        command += ["--sbom", os.path.join(d.getVar("DEPLOY_DIR_IMAGE"), sbom)]
    if not project.text("build.package_list") and os.path.exists(image + ".manifest") and os.path.getsize(image + ".manifest"):
        command += ["--package-list", image + ".manifest"]
    return command + shlex.split(d.getVar("TWINBOOT_ARGS")) + [image + ".twinboot.tar"]

def twinboot_run(d, command, folder):
    import shlex, subprocess
    # A signer needs the user's own PATH, PIN and credentials. This way they get into no script, log or signature.
    user = d.getVar("BB_ORIGENV", False)
    env = {name: user.getVar(name, False) for name in user.keys() if isinstance(user.getVar(name, False), str)}
    env["TWINBOOT_PROGRAMS"] = d.expand("${RECIPE_SYSROOT}/sysroot-only/twinboot")
    bb.note(shlex.join(command))
    result = subprocess.run(command, cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    bb.note(result.stdout + result.stderr)
    lines, warning = result.stderr.splitlines(), "twinboot: warning: "
    for line in lines:
        if line.startswith(warning):
            bb.warn(line[len(warning):])
    if result.returncode != 0:
        bb.fatal("\n".join([line for line in lines if not line.startswith(warning)][-5:]) or "twinboot has ended with status %d" % result.returncode)
twinboot_run[vardepsexclude] = "BB_ORIGENV"

def twinboot_state(path):
    return os.path.exists(path) and [os.stat(path).st_size, os.stat(path).st_mtime_ns]

def twinboot_read_record(d):
    import json
    if not os.path.exists(d.getVar("TWINBOOT_RECORD")):
        return []
    with open(d.getVar("TWINBOOT_RECORD")) as file:
        return json.load(file)

def twinboot_write_record(d, outputs):
    """Makes the outputs' links, and notes what is deployed."""
    import json
    for output in outputs:
        output["states"] = [twinboot_state(output["original"]), twinboot_state(output["copy"])]
        if output["link"]:
            oe.path.symlink(os.path.basename(output["copy"]), output["link"], force=True)
    record = d.getVar("TWINBOOT_RECORD")
    bb.utils.mkdirhier(os.path.dirname(record))
    with open(record + ".new", "w") as file:
        json.dump(outputs, file)
    os.replace(record + ".new", record)

python twinboot_undeploy() {
    paths = [path for output in twinboot_read_record(d) for path in (output["link"], output["copy"]) if path]
    for path in paths + [d.getVar("TWINBOOT_RECORD")]:
        if os.path.lexists(path):
            os.remove(path)
}
CLEANFUNCS += "twinboot_undeploy"

python do_image_twinboot_release() {
    import tempfile
    # After a failure, no earlier bundle may pass for this one.
    bb.build.exec_func("twinboot_undeploy", d)
    project, version = twinboot_project(d), d.getVar("TWINBOOT_VERSION")
    out, outputs = twinboot_history(d, project), []
    stem = d.expand("${DEPLOY_DIR_IMAGE}/${IMAGE_LINK_NAME}") + ("-dev" if twinboot_is_dev(d) else "")
    with tempfile.TemporaryDirectory(prefix=".twinboot-", dir=d.getVar("DEPLOY_DIR_IMAGE")) as copies:
        twinboot_run(d, twinboot_command(d, project, out, copies), os.path.dirname(project.path))
        for name in sorted(name for name in os.listdir(copies) if not name.startswith(".")):
            # A delta's name starts with another version.
            link = stem + name[len(version):] if name.startswith(version + ".") and "-to-" not in name[len(version):] else None
            outputs.append({"original": os.path.join(out, name), "copy": "%s-%s" % (stem, name), "link": link})
            os.replace(os.path.join(copies, name), outputs[-1]["copy"])
    twinboot_write_record(d, outputs)
}
# That takes in the bootloaders and the firmware of EXTRA_IMAGEDEPENDS.
do_image_twinboot_release[recrdeptask] = "do_deploy"
# For a remote signer, and for earlier releases at a URL.
do_image_twinboot_release[network] = "1"
do_image_twinboot_release[vardeps] = "TWINBOOT_VERSION"

python do_image_twinboot_check() {
    import subprocess
    outputs = twinboot_read_record(d)
    if not outputs or not all(os.path.exists(output["original"]) for output in outputs):
        bb.note("the release's files are not all there, so it is built again")
        bb.build.exec_func("do_image_twinboot_release", d)
        return
    for output in outputs:
        # The history has what counts, as after `twinboot sign`.
        if output["states"] != [twinboot_state(output["original"]), twinboot_state(output["copy"])]:
            subprocess.run(["cp", "--sparse=always", "--remove-destination", output["original"], output["copy"]], check=True)
    twinboot_write_record(d, outputs)
}
do_image_twinboot_check[dirs] = "${DEPLOY_DIR_IMAGE}"
do_image_twinboot_check[nostamp] = "1"
do_image_twinboot_check[network] = "1"
