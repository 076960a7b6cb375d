// Command pack installs or packages what `make build` has built. It runs in the checkout, for `make install` and `make dist`.
package main

import (
	"flag"
	"fmt"
	"os"
	"path"
	"runtime"
	"syscall"
)

func main() {
	prefix := flag.String("install", "", "install below this `DIR`")
	dist := flag.String("dist", "", "write tarballs and Debian packages to this `DIR`")
	maintainer := flag.String("maintainer", "", "the Debian packages' `NAME <ADDRESS>`")
	flag.Parse()
	if (*prefix == "") == (*dist == "") {
		fmt.Fprintln(os.Stderr, "usage: pack -install DIR | -dist DIR -maintainer WHO, and then each GOARCH")
		os.Exit(2)
	}
	// What is installed is for every user.
	syscall.Umask(0o022)
	if err := run(*prefix, *dist, *maintainer, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "pack:", err)
		os.Exit(1)
	}
}

func run(prefix, dist, maintainer string, arches []string) error {
	notices, err := thirdPartyNotices()
	if err != nil {
		return err
	}
	host, err := hostTree(arches, notices)
	if err != nil {
		return err
	}
	if prefix != "" {
		if err := host.write(prefix); err != nil {
			return fmt.Errorf("%w: use sudo, or a PREFIX of your own, such as ~/.local", err)
		}
		fmt.Println("installed twinboot in", prefix)
		return nil
	}
	parcels := []parcel{{name: "twinboot", arch: runtime.GOARCH, control: hostControl, files: host}}
	programs := map[string]string{"twinboot": "bin/twinboot", "twinctl": "bin/twinctl"}
	for _, arch := range arches {
		files, err := deviceTree(arch, notices)
		if err != nil {
			return err
		}
		device := parcel{name: "twinboot-device", arch: arch, control: deviceControl, files: files}
		if err := device.addSBOMs(map[string]string{"twinctl": path.Join("bin", arch, "twinctl")}); err != nil {
			return err
		}
		parcels = append(parcels, device)
		for _, name := range []string{"init", "twinctl", "unlock", "visitor"} {
			programs[path.Join(arch, name)] = path.Join("bin", arch, name)
		}
	}
	if err := parcels[0].addSBOMs(programs); err != nil {
		return err
	}
	return writeParcels(dist, maintainer, parcels)
}
