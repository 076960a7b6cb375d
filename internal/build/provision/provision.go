// Package provision puts a device's own files onto its disk, in the factory.
package provision

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/twinboot/twinboot/bootenv"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/format/firstboot"
	"github.com/twinboot/twinboot/internal/format/fsread"
	"github.com/twinboot/twinboot/internal/install/device"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/provisioned"
	"github.com/twinboot/twinboot/internal/state/vault"
)

// Options says what to put where.
type Options struct {
	// Config is needed only for partitions with other names than the usual.
	Disk, Config string
	// Additions has each file or folder as SRC:DEST.
	Additions []string
	UID, GID  int
	// Clears drops the files that the disk has already.
	Clears bool
}

// Run returns the files that the disk then has.
func Run(o Options) (provisioned.Files, error) {
	added, err := o.read()
	if err != nil {
		return nil, err
	}
	changes := len(added) > 0 || o.Clears
	d, err := device.Open(device.Options{Disk: o.Disk, Config: o.Config, ReadOnly: !changes, Program: "twinboot"})
	if err != nil {
		return nil, err
	}
	defer d.Close()
	if err := checkDisk(d); err != nil {
		return nil, device.Refusal(fmt.Errorf("%s %w", o.Disk, err))
	}
	stored, _ := d.Env.Provisioned()
	files := provisioned.Unpack(stored.Packed)
	if o.Clears {
		clear(files)
	}
	maps.Copy(files, added)
	if !changes {
		return files, nil
	}
	packed := files.Pack()
	if len(packed) > provisioned.Room {
		return nil, fmt.Errorf("the files have %s with their names, and a device has room for %s: put what all devices share into the image",
			text.Size(int64(len(packed))), text.Size(provisioned.Room))
	}
	if err := checkPlaces(d, files); err != nil {
		return nil, err
	}
	return files, d.Env.SetProvisioned(provisioned.Record{Packed: packed})
}

func checkDisk(d *device.Device) error {
	if d.Baked.IsAdopted() || !d.Env.Notes().ShowsProvisioned() {
		return errors.New("would not show provisioned files: use a disk in twinboot's own layout, from this twinboot or a later one")
	}
	if data, release, err := d.OpenPartition(d.Baked.Partitions.Data, os.O_RDONLY); err == nil {
		defer release()
		if _, err := vault.Read(data); err == nil {
			return errors.New("is encrypted, and has had its first boot, so it takes no more files: flash it again")
		}
	}
	return nil
}

func (o Options) read() (provisioned.Files, error) {
	files := provisioned.Files{}
	for _, addition := range o.Additions {
		at := strings.LastIndex(addition, ":/")
		if at <= 0 {
			return nil, fmt.Errorf("--add %q: write it as SRC:DEST, with a DEST that starts with /", addition)
		}
		source, destination := addition[:at], addition[at+1:]
		info, err := os.Stat(source)
		switch {
		case err != nil:
		case info.IsDir():
			err = fs.WalkDir(os.DirFS(source), ".", func(name string, entry fs.DirEntry, err error) error {
				if err != nil || entry.IsDir() {
					return err
				}
				return o.readFile(files, filepath.Join(source, name), path.Join(destination, name))
			})
		case strings.HasSuffix(destination, "/"):
			err = o.readFile(files, source, path.Join(destination, filepath.Base(source)))
		default:
			err = o.readFile(files, source, path.Clean(destination))
		}
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

// readFile takes a pipe too, so that a key need never be on the factory's disk.
func (o Options) readFile(files provisioned.Files, source, destination string) error {
	file, err := os.Open(source)
	if err != nil {
		return err
	}
	defer file.Close()
	info, statErr := file.Stat()
	content, err := io.ReadAll(io.LimitReader(file, provisioned.Room+1))
	if err = errors.Join(statErr, err); err != nil {
		return err
	}
	if len(content) > provisioned.Room {
		return fmt.Errorf("%s is too large: a device has room for %s in all", source, text.Size(provisioned.Room))
	}
	if slices.Contains(provisioned.IDFiles, destination) {
		// An editor's byte-order mark or carriage return would become a part of the name.
		id, _ := text.Decode(content)
		if id = strings.TrimSpace(id); id == "" || config.CheckWord("", id) != nil {
			return fmt.Errorf("%s identifies the device as %s, and so must have one word of ASCII", source, destination)
		}
		content = []byte(id + "\n")
	}
	mode := info.Mode().Perm() &^ 0o022
	if !info.Mode().IsRegular() && slices.Contains(provisioned.IDFiles, destination) {
		mode = 0o644
	}
	files[destination] = provisioned.File{Mode: uint32(mode), UID: o.UID, GID: o.GID, Content: content}
	return nil
}

// checkPlaces refuses what init would only warn of, as far as the first release can be read here.
func checkPlaces(d *device.Device, files provisioned.Files) error {
	image, conf := readImage(d)
	for _, name := range files.Paths() {
		holds := func(dir string) bool { return inroot.Within(name, dir) }
		isOnData := holds("/data") || slices.ContainsFunc(conf.Root.Direct, holds)
		var content []byte
		err := errors.ErrUnsupported
		if image != nil && !holds("/data") {
			content, err = readPlace(image, name)
		}
		password, _ := text.Decode(files[name].Content)
		_, weakness := conf.Web.ParsePassword(password)
		switch {
		case name == firstboot.MachineID:
			return fmt.Errorf("each device makes its own %s: provision %s to identify it", name, provisioned.IDFiles[0])
		case name == "/" || name == "/data" || holds("/data/twinboot") || holds(path.Dir(config.Path)) || !holds("/data") && slices.ContainsFunc(config.MountPoints(), holds):
			return fmt.Errorf("%s is twinboot's or the kernel's own: choose another path", name)
		case slices.ContainsFunc(files.Paths(), func(other string) bool { return other != name && holds(other) }):
			return fmt.Errorf("%s lies below another provisioned file: add --clear to start again", name)
		case name == conf.Web.PasswordFile && weakness != nil:
			return weakness
		case errors.Is(err, syscall.EISDIR):
			return fmt.Errorf("%s is a folder in the image: end it with / to put the file into it", name)
		case errors.Is(err, syscall.ENOTDIR):
			return fmt.Errorf("%s lies below a file of the image: choose another path", name)
		case conf.NeedsPlaceholders() && !isOnData && (errors.Is(err, fs.ErrNotExist) || len(content) > 0):
			return fmt.Errorf("with root.overlay = %q, the image must have an empty file at %s: add one, or use a path in /data", conf.Root.Overlay, name)
		}
	}
	return nil
}

// readPlace is ReadFile, with the errors that a mounted image would give.
func readPlace(image *fsread.FS, name string) ([]byte, error) {
	for dir := path.Dir(name); dir != "/"; dir = path.Dir(dir) {
		if _, err := image.ReadFile(dir); err == nil {
			return nil, syscall.ENOTDIR
		}
	}
	content, err := image.ReadFile(name)
	if isThere, _ := image.Exists(name); isThere && errors.Is(err, fs.ErrNotExist) {
		return nil, syscall.EISDIR
	}
	return content, err
}

// readImage returns nil if the active slot cannot be read here.
func readImage(d *device.Device) (*fsread.FS, config.Config) {
	state, _, _ := d.Load()
	slot, _, err := d.OpenSlot(cmp.Or(state.Active, bootenv.A), os.O_RDONLY)
	if err != nil {
		return nil, d.Baked
	}
	image, err := fsread.Recognise(slot)
	if err != nil {
		return nil, d.Baked
	}
	if own, err := config.Read(image, config.Path, d.Baked); err == nil {
		return image, own.Config
	}
	return image, d.Baked
}
