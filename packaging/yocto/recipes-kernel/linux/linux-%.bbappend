# A build that has the layer and does not use it keeps its signatures.
require ${@'recipes-kernel/linux/twinboot-kernel.inc' if bb.data.inherits_class('kernel-yocto', d) and d.getVar('TWINBOOT_PROJECT') else ''}
