################################################################################
#
# twinboot-release
#
################################################################################

TWINBOOT_RELEASE_PROJECT = $(abspath $(call qstrip,$(BR2_PACKAGE_TWINBOOT_PROJECT)))
TWINBOOT_RELEASE_VERSION = $(call qstrip,$(BR2_PACKAGE_TWINBOOT_RELEASE))
TWINBOOT_RELEASE_PACKAGE_LIST = $(BUILD_DIR)/twinboot-packages.txt

# What "make clean" and "make distclean" delete.
TWINBOOT_RELEASE_CLEANED_DIRS = $(BUILD_DIR) $(BINARIES_DIR) $(HOST_DIR) $(BASE_TARGET_DIR) $(TOPDIR)/output

TWINBOOT_RELEASE_KERNEL = $(notdir $(LINUX_IMAGE_NAME))$(if $(BR2_LINUX_KERNEL_APPENDED_DTB),.$(notdir $(firstword $(LINUX_DTS_NAME))))

# U-Boot's fdtfile has the vendor's folder, except on 32-bit ARM.
ifeq ($(BR2_LINUX_KERNEL_DTS_SUPPORT):$(BR2_LINUX_KERNEL_APPENDED_DTB),y:)
TWINBOOT_RELEASE_DTBS = $(foreach dtb,$(filter %.dtb,$(LINUX_DTBS)), \
	$(if $(BR2_LINUX_KERNEL_DTB_KEEP_DIRNAME),$(dtb),$(notdir $(dtb))):$(if $(BR2_arm),$(notdir $(dtb)),$(dtb)))
endif

# Takes FILE or NAME=FILE.
twinboot-in-images = $(if $(findstring =,$(1)),$(subst =,=$(BINARIES_DIR)/,$(1)),$(BINARIES_DIR)/$(1))

TWINBOOT_RELEASE_FLAGS = \
	--package-list $(TWINBOOT_RELEASE_PACKAGE_LIST) \
	$(if $(TWINBOOT_RELEASE_VERSION),,--dev) \
	$(if $(BR2_PACKAGE_TWINBOOT_REPLACE),--replace) \
	$(addprefix --variant=,$(call qstrip,$(BR2_PACKAGE_TWINBOOT_VARIANT))) \
	$(if $(BR2_LINUX_KERNEL),--kernel $(BINARIES_DIR)/$(TWINBOOT_RELEASE_KERNEL)) \
	$(addprefix --dtb=$(BINARIES_DIR)/,$(call qstrip,$(BR2_PACKAGE_TWINBOOT_DTB))) \
	$(foreach file,$(call qstrip,$(BR2_PACKAGE_TWINBOOT_LOADERS)),--loader $(call twinboot-in-images,$(file))) \
	$(call qstrip,$(BR2_PACKAGE_TWINBOOT_FLAGS))

TWINBOOT_RELEASE_PACKAGES = $(foreach name,$(sort $(filter-out host-%,$(PACKAGES))), \
	$(foreach version,$($(call UPPERCASE,$(name))_VERSION),'$(name) $(version)'))

ifeq ($(BR2_PACKAGE_TWINBOOT):$(if $(TWINBOOT_RELEASE_PROJECT),y),y:y)

ifeq ($(BR_BUILDING),y)
ifeq ($(wildcard $(TWINBOOT_RELEASE_PROJECT)),)
$(error BR2_PACKAGE_TWINBOOT_PROJECT: there is no $(TWINBOOT_RELEASE_PROJECT): make it with "twinboot init")
endif
ifneq ($(filter $(addsuffix /%,$(TWINBOOT_RELEASE_CLEANED_DIRS)),$(TWINBOOT_RELEASE_PROJECT)),)
$(error BR2_PACKAGE_TWINBOOT_PROJECT: "make clean" or "make distclean" would delete $(TWINBOOT_RELEASE_PROJECT), \
	with its key and its releases: move the project)
endif
endif

# This is no post-image script, since Buildroot gives all of those the same
# arguments. It comes after them, since some put the bootloader together.
.PHONY: twinboot-release
world: twinboot-release
twinboot-release: target-post-image
	@$(call MESSAGE,"Building twinboot $(if $(TWINBOOT_RELEASE_VERSION),release $(TWINBOOT_RELEASE_VERSION),development build)")
	$(Q)printf '%s\n' $(TWINBOOT_RELEASE_PACKAGES) >$(TWINBOOT_RELEASE_PACKAGE_LIST)
	$(EXTRA_ENV) TWINBOOT_DTBS='$(strip $(TWINBOOT_RELEASE_DTBS))' $(BR2_EXTERNAL_TWINBOOT_PATH)/post-image.sh \
		$(BINARIES_DIR) $(TWINBOOT_RELEASE_PROJECT) '$(or $(TWINBOOT_RELEASE_VERSION),0)' $(strip $(TWINBOOT_RELEASE_FLAGS))

endif
