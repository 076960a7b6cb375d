package twinboot

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/internal/build/provision"
)

func provisionCommand() *cobra.Command {
	var options provision.Options
	var owner string
	cmd := &cobra.Command{
		Use:   "provision --add SRC:DEST... DISK",
		Short: "Put a device's own files onto a disk image or a flashed card; without --add, list them",
		Args:  cobra.MinimumNArgs(1),
		RunE: cli.Action(func(cmd *cobra.Command, args []string) error {
			if _, err := fmt.Sscanf(owner+"\n", "%d:%d\n", &options.UID, &options.GID); err != nil || min(options.UID, options.GID) < 0 {
				return cli.Usagef("--owner cannot be %q: write it in numbers, like 1000:1000", owner)
			}
			if len(args) > 1 && len(options.Additions) == 0 {
				return cli.Usagef("give one disk, and the files with --add")
			}
			options.Disk, options.Additions = args[len(args)-1], append(options.Additions, args[:len(args)-1]...)
			files, err := provision.Run(options)
			if err != nil {
				return err
			}
			for _, name := range files.Paths() {
				file := files[name]
				cli.Say(cmd, "%04o %d:%d %6d %s", file.Mode, file.UID, file.GID, len(file.Content), name)
			}
			if _, statErr := os.Stat(options.Disk + ".bmap"); statErr == nil && len(options.Additions) > 0 {
				cli.Warn(cmd, "the checksums in "+options.Disk+".bmap no longer fit: give bmaptool --no-verify, or provision the card after flashing it")
			}
			return err
		}),
	}
	cmd.Flags().StringArrayVar(&options.Additions, "add", nil, "file or folder, and its path on the device, as `SRC:DEST`; repeatable")
	cmd.Flags().StringVar(&owner, "owner", "0:0", "`UID:GID` of the files that are added")
	cmd.Flags().BoolVar(&options.Clears, "clear", false, "first drop the files that the disk has")
	cmd.Flags().StringVar(&options.Config, "config", "", "twinboot.toml `FILE`, if the partitions do not have their usual names")
	return cmd
}
