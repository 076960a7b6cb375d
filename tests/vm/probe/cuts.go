package main

import (
	"encoding/gob"
	"fmt"
	"log"
	"os"
	"slices"

	"github.com/u-root/u-root/pkg/mount/loop"
	"golang.org/x/sys/unix"

	"github.com/twinboot/twinboot/internal/config"
	"github.com/twinboot/twinboot/overlay"
)

// A recording is the data partition before a boot, and that boot's writes to it.
type recording struct {
	Before []byte
	Writes []struct {
		Offset int64
		Data   []byte
		Epoch  int
	}
	Image, OldImage string
	Armed           uint64
}

// replayCuts assembles the root from the data partition as each power cut would
// leave it, with the kernel's own journal recovery. /etc must come out as the running one.
func replayCuts(path string) {
	var r recording
	file, err := os.Open(path)
	check(err)
	check(gob.NewDecoder(file).Decode(&r))
	want, disk, cuts := describe("/etc"), r.Before, 0
	var flushed []byte
	for i, write := range r.Writes {
		if i == 0 || write.Epoch != r.Writes[i-1].Epoch {
			flushed = slices.Clone(disk)
		}
		// It may also overtake all others since the last flush.
		alone := slices.Clone(flushed)
		copy(alone[write.Offset:], write.Data)
		torn := slices.Clone(disk)
		// Three sectors end inside the superblock, and inside every other block.
		copy(torn[write.Offset:], write.Data[:min(3*512, len(write.Data)-512)])
		copy(disk[write.Offset:], write.Data)
		for _, image := range [][]byte{torn, alone, disk} {
			if cuts++; bootFrom(image, r) != want {
				log.Fatalf("a cut at write %d gives\n%s\nand not\n%s", i, bootFrom(image, r), want)
			}
		}
	}
	fmt.Printf("%d cuts survived\n", cuts)
}

func bootFrom(image []byte, r recording) string {
	const file, data, root = "/run/cut.img", "/run/cut-data", "/run/cut-root"
	check(os.WriteFile(file, image, 0o600))
	check(os.MkdirAll(data, 0o700))
	device, err := loop.New(file, "ext4", "")
	check(err)
	_, err = device.Mount(data, 0)
	check(err)
	plan := overlay.Plan{
		Slot: "/run/twinboot/slot", Data: data, Memory: "/run/cut-memory", Root: root, Image: r.Image, Armed: r.Armed,
		InUse: []string{r.Image, r.OldImage}, Config: config.Default().Root, Check: func(string) error { return nil },
	}
	plan.Config.Persist = nil
	result, err := overlay.Assemble(plan)
	check(err)
	etc := describe(root + "/etc")
	if result.Degraded {
		etc += fmt.Sprint(result.Notes)
	}
	for _, dir := range []string{root + "/data", root, data} {
		check(unix.Unmount(dir, 0))
	}
	check(device.Free())
	return etc
}
