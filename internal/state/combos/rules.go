package combos

// What a configuration can say.
const (
	Verity        Option = "verity"
	Encryption    Option = "data.encrypt"
	Recovery      Option = "recovery"
	Kexec         Option = `kernel = "kexec"`
	KernelLoader  Option = `kernel = "loader"`
	OtherLoader   Option = "a loader other than U-Boot"
	GRUB          Option = `loader = "grub"`
	Tryboot       Option = `loader = "tryboot"`
	Slots         Option = "[slots]"
	BootableSlot  Option = "a bootable slot"
	SingleSlots   Option = "[single_slots]"
	Bootloaders   Option = "[bootloaders]"
	UBI           Option = `storage = "ubi"`
	Files         Option = `storage = "files"`
	OwnDisk       Option = "twinboot's own contract"
	SharedEnv     Option = `contract = "uboot", "rauc" or "bootcount"`
	Strux         Option = `contract = "strux"`
	Bootcount     Option = `contract = "bootcount"`
	BootcountKeys Option = "[bootcount]"
	FwEnvConfig   Option = "fw_env_config"
	EnvInFile     Option = "U-Boot's environment in a file"
	EnvPartition  Option = "partitions.env"
	RenamedSlots  Option = "a change of partitions.env, .a or .b"
)

// What a command is, or is given.
const (
	NewDisk       Option = "a new disk"
	BootImage     Option = "`twinboot boot-image`"
	MoveIn        Option = "`twinctl move-in`"
	DiskFlag      Option = "--disk"
	ARM           Option = "32-bit arm"
	Board         Option = "--board"
	UEFI          Option = "a board with UEFI"
	GPTBoard      Option = "a board that needs a GPT"
	FATBoard      Option = "a board that needs a FAT partition"
	MBR           Option = "--mbr"
	BootFile      Option = "--boot-file"
	LoaderFile    Option = "--loader"
	DeviceTree    Option = "--dtb"
	EFIStub       Option = "--efi-stub"
	SecureBoot    Option = "Secure Boot"
	SignedFIT     Option = "a signed FIT"
	AMD64         Option = "amd64"
	BothSlots     Option = "--both-slots"
	FactoryBundle Option = "--factory-bundle"
	Installer     Option = "an installer"
	FlashGeometry Option = "a size for eraseblocks or pages"
	UBootCounter  Option = "--counter u-boot"
	StruxBundle   Option = "a bundle in Strux's format"
	Checker       Option = "build.e2fsck"
)

// Rules returns the table. Where several rules are broken, the user hears of the first.
func Rules() []Rule {
	const (
		marksNeedPartition = `the loader's marks need a state partition, so use "shared", or "kexec" on 64 bits`
		intoRoot           = "put their content into the root image"
		byHandler          = "write such a partition with a handler"
		onlyUBI            = "the image has only UBI, so flash the bootloader as its vendor says"
		noFAT              = "a single partition has no FAT beside it, so use partitions"
		hasLoader          = "that layout is for a board that has its bootloader already"
		boardsOwnChoice    = "an adopted board's bootloader chooses the kernel by itself"
		bootSlots          = `add slots.boot = {a = "boot-a", b = "boot-b", size = "128M", bootable = true}`
		ownPartition       = "it needs a partition of its own, so put the applications into the root"
		fitOnFAT           = "the boot command reads it from a FAT partition, so use partitions"
		firmwareLoads      = "the firmware loads the kernel and picks the device tree, so add its files with --boot-file"
	)
	return []Rule{
		when(Verity).excludes(Strux, "its slots have no room for a tree, and are relabelled"),
		when(BootcountKeys).needs(Bootcount, "set that, or leave the table out"),
		when(SharedEnv).needs(FwEnvConfig, `name the board's file, like fw_env_config = "fw_env.config"`),
		when(FwEnvConfig).needs(SharedEnv, "set the contract, or leave the key out"),
		when(EnvInFile).needs(EnvPartition, "set it to the partition that holds the file"),

		when(Encryption).needs(OwnDisk, "an adopted board has its data in the clear already, so leave [data] out"),
		when(Encryption).excludes(UBI, "dm-crypt needs a block device, so leave [data] out"),
		when(Encryption).excludes(Files, "the bootloader must read that partition, so use partitions"),

		when(OtherLoader).needs(KernelLoader, "set that, or leave loader out"),
		when(BootableSlot).needs(KernelLoader, "set that, or leave bootable out"),
		when(OtherLoader).needs(OwnDisk, boardsOwnChoice),
		when(BootableSlot).needs(OwnDisk, boardsOwnChoice),
		when(Tryboot).needs(BootableSlot, bootSlots),
		when(Kexec).excludes(ARM, `use "loader", which needs partitions, or "shared"`),

		when(KernelLoader, OwnDisk).excludes(UBI, marksNeedPartition),
		when(Slots).excludes(UBI, intoRoot),
		when(SingleSlots).excludes(UBI, byHandler),
		when(Bootloaders).excludes(UBI, "write the bootloader with a handler"),
		when(Strux).excludes(UBI, "leave the contract out"),
		when(EnvPartition, SharedEnv).excludes(UBI, "an adopted board keeps its records on /data"),
		when(DiskFlag).excludes(UBI, "only a kernel can change UBI, so run twinctl on the device"),
		when(Checker).excludes(UBI, "it has no ext4 to repair, so take e2fsck out"),
		when(Board).excludes(UBI, onlyUBI),
		when(MBR).excludes(UBI, onlyUBI),
		when(BootFile).excludes(UBI, onlyUBI),
		when(FlashGeometry).needs(UBI, "set that in the configuration, or leave the sizes out"),

		when(KernelLoader, OwnDisk).excludes(Files, marksNeedPartition),
		when(Slots).excludes(Files, intoRoot),
		when(SingleSlots).excludes(Files, byHandler),
		when(Files).needs(OwnDisk, "leave the contract out"),
		when(RenamedSlots).excludes(Files, "only partitions.data names a partition"),
		when(FATBoard).excludes(Files, noFAT),
		when(BootFile).excludes(Files, noFAT),
		when(MoveIn).needs(Files, "add that, and build the initramfs again"),

		when(NewDisk).excludes(SharedEnv, "that is for a board that has its disk and bootloader already"),
		when(UBootCounter).needs(Strux, "U-Boot counts tries only in that layout"),
		when(MBR).excludes(Strux, "that layout has a GPT"),
		when(NewDisk, KernelLoader).excludes(Strux, `its script loads one kernel, so use "shared" or "kexec"`),
		when(Board).excludes(Strux, hasLoader),
		when(BootFile).excludes(Strux, hasLoader),
		when(StruxBundle).excludes(Verity, "use a bundle in twinboot's format"),

		when(MBR).excludes(GPTBoard, "leave out --mbr"),
		when(EFIStub).needs(UEFI, "set --board to uefi"),
		when(SecureBoot).needs(UEFI, "set --board to uefi"),
		when(OtherLoader).needs(Board, "name one that has that loader"),
		when(LoaderFile).excludes(Tryboot, firmwareLoads),
		when(DeviceTree).excludes(Tryboot, firmwareLoads),
		when(NewDisk, UEFI, LoaderFile).needs(KernelLoader,
			`the firmware starts the kernel itself, so leave out --loader, or set loader = "grub" too`),
		when(NewDisk, GRUB).needs(LoaderFile, "name GRUB's EFI program with it"),
		when(SecureBoot, GRUB).needs(BootableSlot,
			"GRUB can start a slot's kernel only as a signed image, so "+bootSlots),
		when(SignedFIT).excludes(UEFI, "use Secure Boot"),
		when(SignedFIT).excludes(AMD64, "use Secure Boot, with --board uefi"),
		when(SignedFIT).excludes(OtherLoader, "only U-Boot verifies a FIT"),
		when(SignedFIT).needs(OwnDisk, boardsOwnChoice),
		when(SignedFIT).excludes(UBI, fitOnFAT),
		when(SignedFIT).excludes(Files, fitOnFAT),
		when(SignedFIT).needs(DeviceTree, "the signature must cover the device tree too, so name one"),
		when(SignedFIT, KernelLoader).needs(BootableSlot, "U-Boot cannot verify a kernel in a root, so "+bootSlots),
		when(Recovery).needs(OwnDisk, "an adopted board's bootloader may never start an initramfs that could recover it"),
		when(BothSlots).needs(OwnDisk, "leave it out"),
		when(FactoryBundle).needs(OwnDisk, ownPartition),
		when(FactoryBundle).excludes(UBI, ownPartition),
		when(FactoryBundle).excludes(Files, ownPartition),
		when(Installer).needs(OwnDisk, "leave it out"),
		when(Installer).excludes(UBI, "it writes only to a block device, so flash the image as the board's vendor says"),
		when(Installer).excludes(Tryboot, "its card needs U-Boot or UEFI, so flash the disk itself"),
		when(Installer).excludes(SignedFIT, "such a U-Boot boots from only one disk, so flash the disk itself"),
		when(BootImage).needs(BootableSlot, `set kernel = "loader", and `+bootSlots),
	}
}

func when(options ...Option) Rule { return Rule{If: options} }

func (r Rule) excludes(other Option, remedy string) Rule {
	r.Excludes, r.Remedy = other, remedy
	return r
}

func (r Rule) needs(other Option, remedy string) Rule {
	r.Needs, r.Remedy = other, remedy
	return r
}
