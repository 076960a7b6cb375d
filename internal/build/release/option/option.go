// Package option is the one set of options for making a release, which flags and a project's [build] table both fill.
// It imports nothing else of the build, so that any step can name an option in a message.
package option

import (
	"reflect"

	"github.com/twinboot/twinboot/internal/base/tomlfile"
	"github.com/twinboot/twinboot/internal/state/config"
)

// Set has every option. docs/building.md describes the keys, and each command's help describes its flags.
//
// To add an option, add a field. Its tags are:
//
//	toml  its key in [build], or "-" if it has none
//	name  its Name, by which commands offer it and messages mention it
//	key   the key that stands for it, if that is another field's
//	path  how its value names files, if it does: paths.go has the kinds
//
// The field reaches disk.Options, archive.Options and rootfs.Options if they have a field of the same name.
type Set struct {
	// The release.
	ConfigFile string `toml:"-" name:"config" path:"file"`
	Variant    string `toml:"-" name:"variant"`
	Dev        bool   `toml:"-" name:"dev"`
	Compatible string `toml:"-" name:"compatible"`
	Version    string `toml:"-" name:"version"`
	Floor      string `toml:"floor" name:"floor"`
	Confirm    string `toml:"confirm"`
	Out        string `toml:"out" name:"out" path:"output"`
	CopyTo     string `toml:"-" name:"copy-to" path:"output"`
	Replace    bool   `toml:"-" name:"replace"`
	Quick      bool   `toml:"quick" name:"quick"`
	Test       bool   `toml:"-" name:"test"`

	// What comes with the root.
	Payloads    string `toml:"payloads" name:"payloads" path:"file"`
	SBOM        string `toml:"sbom" name:"sbom" path:"file"`
	PackageList string `toml:"package_list" name:"package-list" path:"file"`

	// Signing and encryption. A project names one Key or one Signer, and any further keys in AlsoSign.
	// A command line names any number of Keys and Signers, which replace those.
	Key        string   `toml:"key" path:"key"`
	Signer     string   `toml:"signer"`
	SignerKey  string   `toml:"signer_key" path:"file"`
	AlsoSign   []string `toml:"also_sign" name:"also-sign" path:"key"`
	Keys       []string `toml:"-" name:"key" key:"key" path:"key"`
	Signers    []string `toml:"-" name:"signer" key:"signer"`
	SignerKeys []string `toml:"-" name:"signer-key" key:"signer_key" path:"file"`
	StruxKey   string   `toml:"strux_key" path:"file"`
	Trust      []string `toml:"trust" name:"trust" path:"file"`
	EncryptTo  []string `toml:"encrypt_to" name:"encrypt-to" path:"recipient"`
	// The key is not "identity", since that would swallow the device's setting at the end of the file.
	Identity string `toml:"decrypt_with" name:"identity" path:"file"`

	// The root.
	Root       string        `toml:"-" name:"rootfs" path:"file"`
	Arch       string        `toml:"arch" name:"arch"`
	Partition  tomlfile.Word `toml:"partition" name:"partition"`
	Filesystem string        `toml:"filesystem" name:"filesystem"`
	AllRoot    bool          `toml:"all_root" name:"all-root"`
	OwnStart   bool          `toml:"own_start"`
	HostKeys   string        `toml:"ssh_host_keys"`

	// Earlier releases, and deltas. If Patches is nil, the twinctl in the old release decides.
	Previous   []string `toml:"previous" name:"previous" path:"source"`
	OldestDisk string   `toml:"oldest_disk" name:"oldest-disk"`
	Deltas     int      `toml:"deltas" name:"deltas"`
	From       string   `toml:"-" name:"from" path:"file"`
	To         string   `toml:"-" name:"to" path:"file"`
	Patches    *bool    `toml:"patches" name:"patches"`

	// The initramfs.
	ModulesDir  string   `toml:"modules_dir" name:"modules-dir" path:"file"`
	FirmwareDir string   `toml:"firmware_dir" name:"firmware-dir" path:"file"`
	Modules     []string `toml:"modules" name:"module"`
	Drivers     []string `toml:"drivers" name:"driver"`
	Checker     string   `toml:"e2fsck" path:"file"`
	Additions   []string `toml:"add" name:"add" path:"copy"`
	Rescue      bool     `toml:"rescue" name:"rescue"`
	Compression string   `toml:"compress" name:"compress"`

	// The boot partition.
	Kernel           string   `toml:"kernel_image" name:"kernel" path:"searched"`
	DeviceTree       string   `toml:"dtb" name:"dtb" path:"searched"`
	Initramfs        string   `toml:"-" name:"initramfs" path:"file"`
	Cmdline          string   `toml:"cmdline" name:"cmdline"`
	Board            string   `toml:"board" name:"board" path:"board"`
	Loaders          []string `toml:"loaders" name:"loader" path:"loader"`
	BootFiles        []string `toml:"boot_files" name:"boot-file" path:"copy"`
	EFIStub          string   `toml:"efi_stub" name:"efi-stub" path:"file"`
	SecureBootCert   string   `toml:"secure_boot_cert" name:"secure-boot-cert" path:"file"`
	SecureBootKey    string   `toml:"secure_boot_key" name:"secure-boot-key" path:"file"`
	SecureBootSigner string   `toml:"secure_boot_signer" name:"secure-boot-signer"`
	FITKey           string   `toml:"fit_key" name:"fit-key" path:"file"`
	FITSigner        string   `toml:"fit_signer" name:"fit-signer"`
	FITSignerKey     string   `toml:"fit_signer_key" name:"fit-signer-key" path:"file"`
	FITDisk          string   `toml:"fit_disk" name:"fit-disk"`

	// The disk.
	Bundle         string      `toml:"-" name:"bundle" path:"file"`
	SlotSize       config.Size `toml:"slot_size" name:"slot-size"`
	DataSize       config.Size `toml:"data_size" name:"data-size"`
	SectorSize     int64       `toml:"sector_size" name:"sector-size"`
	EraseSize      config.Size `toml:"erase_size" name:"erase-size"`
	PageSize       config.Size `toml:"page_size" name:"page-size"`
	SubPageSize    config.Size `toml:"sub_page_size" name:"sub-page-size"`
	Layout         string      `toml:"-" name:"layout"`
	Counter        string      `toml:"counter" name:"counter"`
	MBR            bool        `toml:"mbr" name:"mbr"`
	BothSlots      bool        `toml:"both_slots" name:"both-slots"`
	FactoryBundles []string    `toml:"factory_bundles" name:"factory-bundle" path:"file"`

	// The installer.
	Installer       bool   `toml:"installer" name:"installer"`
	InstallerDisk   string `toml:"installer_disk" name:"installer-disk"`
	InstallerErases bool   `toml:"installer_erases" name:"installer-erases"`

	// Publishing. Where Notes or Rollout is nil, a release that is listed already keeps its own.
	// If Keep is nil, every release stays.
	Publish   string         `toml:"publish" name:"dir" path:"output"`
	NoPublish bool           `toml:"-" name:"no-publish"`
	Channel   string         `toml:"publish_channel" name:"channel"`
	Component string         `toml:"-" name:"component"`
	Notes     *string        `toml:"notes" name:"notes"`
	Rollout   *tomlfile.Word `toml:"rollout" name:"rollout"`
	Keep      *int           `toml:"keep" name:"keep"`
	Serial    int64          `toml:"serial" name:"serial"`
}

// SignsByFlags reports whether the command line names what signs, and not the project.
func (s *Set) SignsByFlags() bool { return len(s.Keys)+len(s.Signers) > 0 }

// SigningKeys returns the files or URIs of the private keys that sign.
func (s *Set) SigningKeys() []string {
	switch {
	case s.SignsByFlags():
		return s.Keys
	case s.Key == "" || s.Signer != "":
		return s.AlsoSign
	}
	return append([]string{s.Key}, s.AlsoSign...)
}

// Field returns a pointer to the field that has a name, or nil.
func (s *Set) Field(name Name) any {
	field, found := name.field()
	if !found {
		return nil
	}
	return reflect.ValueOf(s).Elem().FieldByIndex(field.Index).Addr().Interface()
}

// Fill copies each option to the field of the same name in another package's struct, which target points to.
func (s *Set) Fill(target any) {
	for field, value := range reflect.ValueOf(s).Elem().Fields() {
		to := reflect.ValueOf(target).Elem().FieldByName(field.Name)
		if !to.IsValid() {
			continue
		}
		if size, isSize := value.Interface().(config.Size); isSize {
			value = reflect.ValueOf(size.Bytes)
		}
		to.Set(value.Convert(to.Type()))
	}
}
