# Adds the kernel's options to a recipe that merges .cfg files from SRC_URI, as those with kernel-yocto do.

def twinboot_kernel_fragments(d):
    path = d.getVar("TWINBOOT_PROJECT") or ""
    try:
        if os.path.isabs(path):
            bb.parse.mark_dependency(d, path)
        needed = twinboot.project.Project(path, d.getVar("TWINBOOT_VARIANT")).kernel_fragments()
    except twinboot.Refusal:
        # The image reports it.
        needed = []
    return " ".join(["base"] + needed)

TWINBOOT_KERNEL_FRAGMENTS ?= "${@twinboot_kernel_fragments(d)}"
# Only a change of this list builds the kernel again, and no other change of the project.
TWINBOOT_KERNEL_FRAGMENTS[vardepvalue] = "${TWINBOOT_KERNEL_FRAGMENTS}"

FILESEXTRAPATHS:prepend := "${TWINBOOT_LAYERDIR}/recipes-kernel/linux/twinboot:"
SRC_URI:append = " ${@' '.join('file://twinboot-%s.cfg' % name for name in d.getVar('TWINBOOT_KERNEL_FRAGMENTS').split())}"
