################################################################################
#
# twinboot
#
################################################################################

TWINBOOT_LICENSE = BSD-3-Clause, Apache-2.0, BSD-2-Clause, CC0-1.0, MIT
TWINBOOT_LICENSE_FILES = LICENSE THIRD-PARTY
# "twinboot build" needs the device's programs, so the host package has them.
TWINBOOT_DEPENDENCIES = host-twinboot

TWINBOOT_GOARCH = $(if $(BR2_x86_64),amd64,$(if $(BR2_aarch64),arm64,$(if $(BR2_arm),arm,riscv64)))
TWINBOOT_PROGRAMS = lib/twinboot/$(TWINBOOT_GOARCH)

# Buildroot's own GO_GOARM takes an FPU for granted.
ifeq ($(BR2_ARM_CPU_ARMV5),y)
TWINBOOT_GOARM = 5
else ifeq ($(BR2_ARM_CPU_ARMV6),y)
TWINBOOT_GOARM = 6$(if $(BR2_ARM_CPU_HAS_VFPV2),,$(comma)softfloat)
else ifeq ($(BR2_arm),y)
TWINBOOT_GOARM = 7$(if $(BR2_ARM_CPU_HAS_VFPV3),,$(comma)softfloat)
endif

TWINBOOT_CHECKOUT = $(abspath \
	$(or $(call qstrip,$(BR2_PACKAGE_TWINBOOT_SOURCE_DIR)),$(BR2_EXTERNAL_TWINBOOT_PATH)/../..))

ifneq ($(call qstrip,$(BR2_PACKAGE_TWINBOOT_TARBALL)),)
TWINBOOT_TARBALL = $(abspath $(call qstrip,$(BR2_PACKAGE_TWINBOOT_TARBALL)))
TWINBOOT_OBSTACLE = $(if $(wildcard $(TWINBOOT_TARBALL)),,BR2_PACKAGE_TWINBOOT_TARBALL: there is no $(TWINBOOT_TARBALL))
else ifeq ($(wildcard $(TWINBOOT_CHECKOUT)/cmds/twinboot),)
TWINBOOT_OBSTACLE = $(TWINBOOT_CHECKOUT) does not have twinboot's source: \
	set BR2_PACKAGE_TWINBOOT_SOURCE_DIR or BR2_PACKAGE_TWINBOOT_TARBALL
else ifeq ($(BR2_PACKAGE_TWINBOOT),y)
TWINBOOT_NEEDED_GO := $(shell sed -n 's/^go //p' $(TWINBOOT_CHECKOUT)/go.mod)
ifneq ($(shell printf '%s\n' $(TWINBOOT_NEEDED_GO) $(GO_VERSION) | sort -V | head -n 1),$(TWINBOOT_NEEDED_GO))
TWINBOOT_TARBALL = $(firstword $(wildcard $(TWINBOOT_CHECKOUT)/dist/twinboot-[0-9]*.tar.gz))
TWINBOOT_OBSTACLE = $(if $(TWINBOOT_TARBALL),,twinboot needs Go $(TWINBOOT_NEEDED_GO) and this Buildroot has $(GO_VERSION): \
	run "make dist" in $(TWINBOOT_CHECKOUT) or set BR2_PACKAGE_TWINBOOT_TARBALL)
endif
endif

ifeq ($(BR2_PACKAGE_TWINBOOT)$(BR_BUILDING):$(if $(TWINBOOT_OBSTACLE),y),yy:y)
$(error $(TWINBOOT_OBSTACLE))
endif

ifneq ($(TWINBOOT_TARBALL),)

TWINBOOT_VERSION = $(shell echo '$(TWINBOOT_SOURCE)' | sed -E 's/^twinboot-//; s/(-[a-z0-9]+)?\.tar\.gz$$//')
TWINBOOT_SOURCE = $(notdir $(TWINBOOT_TARBALL))
TWINBOOT_SITE = $(patsubst %/,%,$(dir $(TWINBOOT_TARBALL)))
TWINBOOT_SITE_METHOD = file

# The other steps find these where the source has them.
define TWINBOOT_GATHER
	cp -R $(addprefix $(@D)/share/doc/twinboot/,$(TWINBOOT_LICENSE_FILES) packaging) $(@D)/
endef

ifneq ($(filter-out 7,$(TWINBOOT_GOARM)),)
define TWINBOOT_CHECK_GOARM
	grep -aqx 'build.GOARM=$(TWINBOOT_GOARM)' $(@D)/$(TWINBOOT_PROGRAMS)/twinctl || \
		{ echo "$(TWINBOOT_SOURCE) is for another ARM: make it with GOARM=$(TWINBOOT_GOARM)" >&2; exit 1; }
endef
endif

define HOST_TWINBOOT_BUILD_CMDS
	test -x $(@D)/bin/twinboot -a -d $(@D)/$(TWINBOOT_PROGRAMS) || \
		{ echo "$(TWINBOOT_SOURCE) is not a build host's tarball with programs for $(TWINBOOT_GOARCH)" >&2; exit 1; }
	$(TWINBOOT_CHECK_GOARM)
endef

else # from source

TWINBOOT_GIT = $(if $(BR2_PACKAGE_TWINBOOT),$(if $(wildcard $(TWINBOOT_CHECKOUT)/.git), \
	$(shell git -C $(TWINBOOT_CHECKOUT) $(1))))
TWINBOOT_COMMIT := $(strip $(call TWINBOOT_GIT,rev-parse HEAD))

# A commit has none of the keys and outputs that may lie in a checkout, which
# legal-info would pass on.
TWINBOOT_VERSION = $(or $(TWINBOOT_COMMIT),custom)
TWINBOOT_SITE = $(TWINBOOT_CHECKOUT)
TWINBOOT_SITE_METHOD = $(if $(TWINBOOT_COMMIT),git,local)
# CI jobs have shallow clones.
TWINBOOT_DL_OPTS = --update-shallow
TWINBOOT_DOWNLOAD_DEPENDENCIES += host-go
TWINBOOT_DOWNLOAD_POST_PROCESS = go
TWINBOOT_DL_ENV = $(HOST_GO_COMMON_ENV) GOPROXY='$(or $(GOPROXY),direct)'
TWINBOOT_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS = --exclude=/bin --exclude=/build --exclude=/dist
HOST_TWINBOOT_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS = $(TWINBOOT_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS)
HOST_TWINBOOT_DEPENDENCIES += host-go

define TWINBOOT_GATHER
	cd $(@D) && find vendor -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) ! -name '*.go' | \
		LC_ALL=C sort | xargs tail -v -n +1 >THIRD-PARTY
endef

# A folder is not downloaded, so nothing has fetched its modules.
define TWINBOOT_VENDOR
	$(call prepare-per-package-directory,host-go)
	cd $(@D) && $(TWINBOOT_DL_ENV) $(GO_BIN) mod vendor -modcacherw
endef
TWINBOOT_POST_RSYNC_HOOKS += TWINBOOT_VENDOR TWINBOOT_GATHER
HOST_TWINBOOT_POST_RSYNC_HOOKS += TWINBOOT_VENDOR TWINBOOT_GATHER

# A device whose clock is before the commit's time knows that clock to be wrong.
TWINBOOT_STAMP = -X github.com/twinboot/twinboot/internal/base/version
TWINBOOT_LDFLAGS = -s -w $(if $(TWINBOOT_COMMIT), \
	$(TWINBOOT_STAMP).build=$(strip $(call TWINBOOT_GIT,describe --tags --always)) \
	$(TWINBOOT_STAMP).seconds=$(strip $(call TWINBOOT_GIT,log -1 --format=%ct)))
TWINBOOT_GO_BUILD = $(GO_BIN) build -trimpath -buildvcs=false -p $(PARALLEL_JOBS) -ldflags '$(TWINBOOT_LDFLAGS)'

define HOST_TWINBOOT_BUILD_CMDS
	cd $(@D) && $(HOST_GO_HOST_ENV) CGO_ENABLED=0 \
		$(TWINBOOT_GO_BUILD) -o bin/ ./cmds/twinboot ./cmds/twinctl
	cd $(@D) && $(HOST_GO_HOST_ENV) CGO_ENABLED=0 GOOS=linux GOARCH=$(TWINBOOT_GOARCH) GOARM=$(TWINBOOT_GOARM) \
		$(TWINBOOT_GO_BUILD) -gcflags all=-l -o $(TWINBOOT_PROGRAMS)/ ./cmds/init
	cd $(@D) && $(HOST_GO_HOST_ENV) CGO_ENABLED=0 GOOS=linux GOARCH=$(TWINBOOT_GOARCH) GOARM=$(TWINBOOT_GOARM) \
		$(TWINBOOT_GO_BUILD) -o $(TWINBOOT_PROGRAMS)/ ./cmds/twinctl ./cmds/unlock ./cmds/visitor
endef

endif # from source

TWINBOOT_POST_EXTRACT_HOOKS += TWINBOOT_GATHER
HOST_TWINBOOT_POST_EXTRACT_HOOKS += TWINBOOT_GATHER

define HOST_TWINBOOT_INSTALL_CMDS
	$(INSTALL) -D -m 0755 -t $(HOST_DIR)/bin $(@D)/bin/twinboot $(@D)/bin/twinctl
	rm -rf $(HOST_DIR)/$(TWINBOOT_PROGRAMS)
	$(INSTALL) -D -m 0755 -t $(HOST_DIR)/$(TWINBOOT_PROGRAMS) $(@D)/$(TWINBOOT_PROGRAMS)/*
endef

define TWINBOOT_INSTALL_TARGET_CMDS
	$(INSTALL) -D -m 0755 $(HOST_DIR)/$(TWINBOOT_PROGRAMS)/twinctl $(TARGET_DIR)/usr/bin/twinctl
endef

define TWINBOOT_INSTALL_INIT_SYSV
	$(INSTALL) -D -m 0755 $(@D)/packaging/sysvinit/twinboot.sh $(TARGET_DIR)/etc/init.d/S99twinboot
endef

# Buildroot enables every unit, and the agent's would displace the one that a
# project with confirm = "boot" needs. "twinboot build" adds the right one.
ifeq ($(call qstrip,$(BR2_PACKAGE_TWINBOOT_PROJECT)),)
define TWINBOOT_INSTALL_INIT_SYSTEMD
	$(INSTALL) -D -m 0644 -t $(TARGET_DIR)/usr/lib/systemd/system $(@D)/packaging/systemd/twinboot-agent.service
endef
endif

ifneq ($(BR2_PACKAGE_DBUS)$(BR2_PACKAGE_DBUS_BROKER),)
define TWINBOOT_INSTALL_BUS_POLICY
	$(INSTALL) -D -m 0644 -t $(TARGET_DIR)/usr/share/dbus-1/system.d $(@D)/packaging/dbus/twinboot.conf
endef
TWINBOOT_POST_INSTALL_TARGET_HOOKS += TWINBOOT_INSTALL_BUS_POLICY
endif

# Kconfig drops an option whose dependencies are off, so those are named too.
TWINBOOT_LINUX_OPTIONS = \
	BINFMT_ELF BINFMT_SCRIPT MULTIUSER FUTEX EPOLL EVENTFD POSIX_TIMERS FILE_LOCKING NET UNIX \
	BLK_DEV_INITRD RD_GZIP RD_ZSTD DEVTMPFS PROC_FS SYSFS SHMEM TMPFS TMPFS_XATTR \
	BLOCK BLK_DEV BLK_DEV_LOOP EFI_PARTITION MSDOS_PARTITION \
	EXT4_FS EXT4_FS_POSIX_ACL EXT4_FS_SECURITY OVERLAY_FS WATCHDOG \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_VERITY),MD BLK_DEV_DM DM_VERITY CRYPTO_SHA256) \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_CRYPT),MD BLK_DEV_DM DM_CRYPT CRYPTO_AES CRYPTO_XTS CRYPTO_ADIANTUM SECURITYFS) \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_KEXEC),KEXEC KEXEC_FILE CRYPTO CRYPTO_SHA256) \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_UBI),MTD MTD_UBI MTD_UBI_BLOCK MISC_FILESYSTEMS UBIFS_FS UBIFS_FS_XATTR) \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_SQUASHFS),MISC_FILESYSTEMS SQUASHFS SQUASHFS_XATTR SQUASHFS_ZLIB SQUASHFS_ZSTD) \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_UEFI),$(if $(BR2_x86_64),ACPI) EFI EFI_STUB EFIVAR_FS) \
	$(if $(BR2_PACKAGE_TWINBOOT_LINUX_STICKS),USB_SUPPORT USB SCSI BLK_DEV_SD USB_STORAGE \
		VFAT_FS NLS_CODEPAGE_437 NLS_ISO8859_1)

define TWINBOOT_LINUX_CONFIG_FIXUPS
	$(foreach option,$(TWINBOOT_LINUX_OPTIONS),$(call KCONFIG_ENABLE_OPT,CONFIG_$(option))$(sep))
endef

$(eval $(generic-package))
$(eval $(host-generic-package))

ifeq ($(TWINBOOT_TARBALL),)
$(TWINBOOT_TARGET_RSYNC) $(HOST_TWINBOOT_TARGET_RSYNC): | host-go
endif

# twinboot.hash can vouch only for LICENSE. A hash file of the user's own, in
# BR2_GLOBAL_PATCH_DIR, is checked as for any package.
BR_NO_CHECK_HASH_FOR += $(TWINBOOT_SOURCE)
twinboot-legal-info host-twinboot-legal-info: export BR_NO_CHECK_HASH_FOR += THIRD-PARTY
ifeq ($(BR2_DOWNLOAD_FORCE_CHECK_HASHES),y)
TWINBOOT_USERS_HASH_FILES := $(filter-out $(TWINBOOT_PKGDIR)/%,$(TWINBOOT_HASH_FILES))
$(TWINBOOT_TARGET_SOURCE): TWINBOOT_HASH_FILES = $(TWINBOOT_USERS_HASH_FILES)
$(HOST_TWINBOOT_TARGET_SOURCE): HOST_TWINBOOT_HASH_FILES = $(TWINBOOT_USERS_HASH_FILES)
endif
