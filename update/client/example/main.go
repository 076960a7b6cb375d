// Command example installs a bundle through the agent, and shows its progress.
// Without an argument, it installs the channel's newest release.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"

	"github.com/twinboot/twinboot/update/client"
)

func main() {
	socket := flag.String("socket", "", "the agent's socket, if it is not the default")
	flag.Parse()
	ctx, agent := context.Background(), client.New(*socket)

	status, err := agent.Status(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("running", status.Slots[status.Booted].Version)

	go func() {
		for progress, err := range agent.Progress(ctx) {
			if err == nil && progress.Total > 0 {
				fmt.Printf("%s %d%%\n", progress.Phase, 100*progress.Done/progress.Total)
			}
		}
	}()
	switch installed, err := agent.Install(ctx, client.InstallRequest{Source: flag.Arg(0)}); {
	case err != nil:
		log.Fatal(err)
	case installed == nil:
		fmt.Println("up to date")
	default:
		fmt.Println("installed", installed.Version, "in slot", installed.Slot)
	}
}
