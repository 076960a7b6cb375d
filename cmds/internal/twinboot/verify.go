package twinboot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/spf13/cobra"

	"github.com/twinboot/twinboot/cmds/internal/cli"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/build/release"
	"github.com/twinboot/twinboot/internal/build/release/option"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/anybundle"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify --key PUB F.twb",
		Short: "Check a bundle's signature and every byte of it",
		Args:  cobra.ExactArgs(1),
	}
	keyFiles := cmd.Flags().StringArray("key", nil, "public key `FILE`; repeat it to trust several")
	flags := addOptions(cmd, option.Set{}, help{
		"from":     "for a delta, the full bundle `FILE` that it applies to",
		"identity": "`FILE` of age keys, to check what an encrypted bundle decrypts to",
	})
	cli.Required(cmd, "key")
	flags.run(func(_ context.Context, _ release.Console, options option.Set, args []string) error {
		options.Trust = *keyFiles
		return verify(cmd, options, args[0])
	})
	return cmd
}

func verify(cmd *cobra.Command, options option.Set, name string) error {
	trusted, err := keys.Load(options.Trust...)
	if err != nil {
		return err
	}
	input, closeInput, err := cli.OpenInput(cmd, name)
	if err != nil {
		return err
	}
	defer closeInput()
	b, err := anybundle.Open(input, trusted)
	if err == nil {
		err = release.Verify(cmd.Context(), options, b)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if !b.IsDelta() {
		if err := verifyAttachments(cmd, name, b.Attachments); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	cli.Say(cmd, "%s is whole: version %s for %s, signed by key %s", name, b.Version, b.Compatible, keys.ID(b.Key))
	if b.Encryption != nil && options.Identity == "" {
		cli.Say(cmd, "it is encrypted, so neither what it decrypts to nor who can decrypt it has been checked: "+
			"give a key with --identity")
	}
	if b.IsDelta() && options.From == "" {
		cli.Say(cmd, "it is a delta, and has not been applied: "+
			"to check that too, give the bundle of version %s with --from", baseVersion(b.Head))
	}
	return nil
}

func verifyAttachments(cmd *cobra.Command, bundle string, attachments []manifest.Attachment) error {
	for _, a := range attachments {
		switch file, err := release.OpenAttachment(bundle, a); {
		case errors.Is(err, fs.ErrNotExist):
			cli.Say(cmd, "its attachment %s is not there, and has not been checked", release.AttachmentPath(bundle, a))
		case err != nil:
			return err
		default:
			_ = file.Close()
			cli.Say(cmd, "%s is the file that was signed with it", file.Name())
		}
	}
	return nil
}

func baseVersion(delta *manifest.Head) string {
	i := slices.IndexFunc(delta.Payloads, func(p manifest.Payload) bool { return p.Base != nil })
	return delta.Payloads[i].Base.Version
}
