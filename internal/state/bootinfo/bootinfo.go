// Package bootinfo is what init tells the system that it boots. An old init must
// keep working with a new twinctl, so fields are only ever added.
package bootinfo

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/format/fwenv"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/storage/sysblock"
)

// Where init publishes. Some systems mount a new /run over ours, so SpareDir shows the same.
const (
	Dir      = "/run/twinboot"
	SpareDir = "/dev/.twinboot"
)

// Names within those directories.
const (
	InfoFile   = "boot.json"
	ConfigFile = "twinboot.toml"
	SlotDir    = "slot"
	// StorageDir is where a single partition is mounted.
	StorageDir = "storage"
	// On an adopted board, StateDir is where partitions.env is mounted. There, and on UBI, LockFile has the locks.
	StateDir = "state"
	LockFile = "lock"
)

// Only an initramfs for a recovery or an installer has Twinctl, and only the latter has a plan.
const (
	Twinctl       = "/twinctl"
	InstallerPlan = "/installer.json"
)

// DataDir is twinboot's own directory on the data partition.
const DataDir = "twinboot"

// The features: fitting the persistent paths to each new image, following [fallback],
// having made the idle slot read-only, and following root.direct.
const (
	Reconcile    = "reconcile"
	Fallback     = "fallback"
	IdleReadOnly = "idle-read-only"
	Direct       = "direct"
)

// KernelReleaseWord is for the command line of a kernel that stands in for the device's own. It names
// the release of the device's kernel, against which an image's modules are then checked.
const KernelReleaseWord = "twinboot.kernel_release"

// Info describes this boot.
type Info struct {
	Schema  int          `json:"schema"`
	Slot    bootenv.Slot `json:"slot"`
	Version string       `json:"version"`
	Devices Devices      `json:"devices"`
	// Image names the layer of the slot's image.
	Image string `json:"image,omitempty"`
	// Degraded is true if writes that should last go to memory.
	Degraded bool `json:"degraded"`
	// Uppers maps the mount point of each overlay to its upper directory.
	Uppers map[string]string `json:"uppers"`
	// Direct lists the direct paths that are mounted.
	Direct []string `json:"direct,omitempty"`
	// HasData is true if the data partition is mounted.
	HasData bool `json:"has_data"`
	// DataErrors is what Devices.DataErrors said once it was.
	DataErrors int `json:"data_errors,omitempty"`
	// Unguarded is true if init found no watchdog.
	Unguarded bool `json:"unguarded,omitempty"`
	// Unstored is true if init could not write the boot state.
	Unstored bool `json:"unstored,omitempty"`
	// ConfigError is why init went without the image's own configuration, which a later twinctl may well accept.
	ConfigError string `json:"config_error,omitempty"`
	// KernelRelease is the value of KernelReleaseWord.
	KernelRelease string `json:"kernel_release,omitempty"`
	// Features lists what this init does, and the first ones did not.
	Features []string `json:"features,omitempty"`
	// Notes tell of anything unusual.
	Notes []string `json:"notes"`
}

// Devices holds the path of each partition's device node, or of the volume or the file that stands for it.
type Devices struct {
	Env  string `json:"env"`
	A    string `json:"a"`
	B    string `json:"b"`
	Data string `json:"data"`
	// Boot is set if the device writes to the boot partition, as it does for GRUB and tryboot.
	Boot string `json:"boot,omitempty"`
	// Members has the further partitions of the slot groups.
	Members map[string]Pair `json:"members,omitempty"`
	// FwEnv has the copies of U-Boot's environment, if the state is in that.
	FwEnv []fwenv.Location `json:"fw_env,omitempty"`
}

// Pair is the two sides of a member.
type Pair struct {
	A string `json:"a"`
	B string `json:"b"`
}

// Slot returns one side.
func (p Pair) Slot(slot bootenv.Slot) config.Partition {
	return Devices{A: p.A, B: p.B}.Partitions().Slot(slot)
}

// Node returns the path of a slot's root.
func (d Devices) Node(slot bootenv.Slot) string { return string(d.Partitions().Slot(slot)) }

// Group lists the devices of one slot: its root's and its members'.
func (d Devices) Group(slot bootenv.Slot) []string {
	nodes := []string{d.Node(slot)}
	for _, pair := range d.Members {
		nodes = append(nodes, string(pair.Slot(slot)))
	}
	return nodes
}

// Protected lists the devices of a slot that init makes read-only while the slot is idle.
// The system may have its reasons to write to other members.
func (d Devices) Protected(board config.Board, slot bootenv.Slot) []string {
	nodes := []string{d.Node(slot)}
	if boot, found := d.Members[board.BootMember()]; found {
		nodes = append(nodes, string(boot.Slot(slot)))
	}
	return nodes
}

// Nodes lists all the devices.
func (d Devices) Nodes() []string {
	nodes := []string{d.Env, d.A, d.B, d.Data, d.Boot}
	for _, pair := range d.Members {
		nodes = append(nodes, pair.A, pair.B)
	}
	for _, l := range d.FwEnv {
		nodes = append(nodes, l.Path)
	}
	return slices.DeleteFunc(nodes, func(node string) bool { return node == "" })
}

// DataErrors is how many the kernel has counted in the data partition's file system. Newer kernels stop writing after one, and yet do not call that read-only.
func (d Devices) DataErrors() int { return d.dataNumber("errors_count") }

// LastDataErrorWasIO tells a fault of the medium from one of the structures.
func (d Devices) LastDataErrorWasIO() bool {
	const inputOutput = 2
	return d.dataNumber("last_error_errcode") == inputOutput
}

func (d Devices) dataNumber(name string) int {
	node, _ := filepath.EvalSymlinks(d.Data)
	number, _ := strconv.Atoi(sysblock.ReadLine("/sys/fs/ext4/" + filepath.Base(node) + "/" + name))
	return number
}

// Partitions returns the paths in the form that a configuration has.
func (d Devices) Partitions() config.Partitions {
	return config.Partitions{Env: config.Partition(d.Env), A: config.Partition(d.A), B: config.Partition(d.B), Data: config.Partition(d.Data)}
}

// Find returns the Info of this boot, and the directory that it is in.
func Find() (Info, string, error) {
	for _, dir := range []string{Dir, SpareDir} {
		var info Info
		raw, err := os.ReadFile(filepath.Join(dir, InfoFile))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			err = json.Unmarshal(raw, &info)
		}
		if err == nil && !info.Slot.Valid() {
			err = errors.New("it names no slot")
		}
		if err != nil {
			return info, "", fmt.Errorf("%s/%s: %w", dir, InfoFile, err)
		}
		return info, dir, nil
	}
	return Info{}, "", fmt.Errorf("this system was not booted by twinboot (no %s/%s): use --disk to work on an image or a card", Dir, InfoFile)
}
