// Package twinboot is the command for the build host. It has the flags and the help, and package release does the work.
package twinboot

import (
	"github.com/spf13/cobra"
)

// Command returns the root of the command line.
func Command() *cobra.Command {
	root := &cobra.Command{
		Use:   "twinboot",
		Short: "Build keys, update bundles, initramfs archives and disks for A/B devices",
	}
	root.AddCommand(
		initCommand(), buildCommand(), runCommand(), testCommand(), promoteCommand(), withdrawCommand(),
		keygenCommand(), provisionCommand(), recoveryKeyCommand(), boardsCommand(),
		bundleCommand(), signCommand(), deltaCommand(), publishCommand(),
		infoCommand(), diffCommand(), verifyCommand(), hashCommand(),
		initramfsCommand(), imageCommand(), bootImageCommand(),
	)
	return root
}
