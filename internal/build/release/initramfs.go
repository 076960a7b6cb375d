package release

import (
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/initramfs/archive"
	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// Initramfs makes the initramfs that chooses and mounts a slot.
func Initramfs(ctx context.Context, console Console, options option.Set) error {
	j := newJob(ctx, console, &options)
	defer j.close()
	archiveOptions, err := j.initramfsOptions()
	if err != nil {
		return err
	}
	inputs := []string{j.ConfigFile}
	for _, file := range archiveOptions.Files {
		inputs = append(inputs, file.Source)
	}
	if err := j.checkOutput(inputs...); err != nil {
		return err
	}
	if err := writeInitramfs(j.Out, 0o644, archiveOptions); err != nil {
		return err
	}
	return j.report(j.Out)
}

func (j *job) initramfsOptions() (archive.Options, error) {
	options := archive.Options{Config: j.configPath(), Programs: findPrograms(j.Arch), Warn: j.warnOfFlags}
	j.Fill(&options)
	options.HelperDir = filepath.Dir(j.ConfigFile)
	for _, addition := range j.Additions {
		i := strings.LastIndex(addition, ":")
		if i <= 0 || i == len(addition)-1 {
			return options, option.Misusef("%s %q: write it as SRC:DEST", option.Name("add"), addition)
		}
		options.Files = append(options.Files, archive.File{Source: addition[:i], Destination: addition[i+1:]})
	}
	return options, nil
}

func writeInitramfs(path string, mode fs.FileMode, options archive.Options) error {
	return atomicfile.Create(path, mode, func(f *os.File) error { return option.Recognise(archive.Write(f, options)) })
}

// findPrograms returns the folder of the device's programs. The environment may name it.
// Otherwise it is beside this program, as `make build` leaves it, or where `make install` puts it.
func findPrograms(goarch string) string {
	if dir := os.Getenv("TWINBOOT_PROGRAMS"); dir != "" {
		return filepath.Join(dir, goarch)
	}
	self, _ := os.Executable()
	beside := filepath.Join(self, "..", goarch)
	installed := filepath.Join(self, "..", "..", "lib", "twinboot")
	if !exists(beside) && exists(installed) {
		return filepath.Join(installed, goarch)
	}
	return beside
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
