include $(BR2_EXTERNAL_TWINBOOT_PATH)/package/twinboot/twinboot.mk
include $(BR2_EXTERNAL_TWINBOOT_PATH)/twinboot-release.mk
