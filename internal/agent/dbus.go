package agent

import (
	"errors"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/godbus/dbus/v5/introspect"
	"github.com/godbus/dbus/v5/prop"

	"github.com/twinboot/twinboot/update"
)

const (
	raucName      = "de.pengutronix.rauc"
	raucInterface = raucName + ".Installer"
)

// serveDBus stays on the system bus, which may start after the agent, or restart.
func (a *agent) serveDBus() {
	for last := ""; a.ctx.Err() == nil; a.sleep(2 * time.Second) {
		if err := a.serveBusOnce(); a.ctx.Err() == nil && err.Error() != last {
			last = err.Error()
			a.logf("d-bus: %v", err)
		}
	}
}

func (a *agent) serveBusOnce() error {
	status, err := a.status()
	if err != nil {
		return err
	}
	conn, err := dbus.ConnectSystemBus(dbus.WithContext(a.ctx))
	if err != nil {
		return err
	}
	defer conn.Close()
	r := &rauc{agent: a, conn: conn}
	if err := r.export(status); err != nil {
		return err
	}
	if reply, err := conn.RequestName(raucName, dbus.NameFlagDoNotQueue); err != nil || reply != dbus.RequestNameReplyPrimaryOwner {
		return errors.Join(fmt.Errorf("cannot own %s: stop RAUC's service, and install the bus policy", raucName), err)
	}
	a.logf("d-bus: serving %s", raucName)
	<-conn.Context().Done()
	return errors.New("the bus has gone")
}

func (r *rauc) export(status update.Status) (err error) {
	properties := map[string]*prop.Prop{}
	for name, value := range map[string]any{
		"Operation": "idle", "Progress": raucProgress{}, "LastError": "", "Compatible": status.Compatible, "Variant": "", "BootSlot": string(status.Booted),
	} {
		properties[name] = &prop.Prop{Value: value, Emit: prop.EmitTrue}
	}
	if r.properties, err = prop.Export(r.conn, "/", prop.Map{raucInterface: properties}); err != nil {
		return err
	}
	description := &introspect.Node{Interfaces: []introspect.Interface{prop.IntrospectData, {
		Name: raucInterface, Methods: introspect.Methods(r), Properties: r.properties.Introspection(raucInterface),
		Signals: []introspect.Signal{{Name: "Completed", Args: []introspect.Arg{{Name: "result", Type: "i"}}}},
	}}}
	return errors.Join(r.conn.Export(r, "/", raucInterface), r.conn.Export(introspect.NewIntrospectable(description), "/", "org.freedesktop.DBus.Introspectable"))
}

// set changes a property. The library panics if the bus has gone, which must not end an install.
func (r *rauc) set(name string, value any) {
	defer func() { _ = recover() }()
	r.properties.SetMust(raucInterface, name, value)
}
