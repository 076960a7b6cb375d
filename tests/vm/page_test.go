package vm

import (
	"context"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
)

var screenshots = flag.String("screenshots", "", "a folder for the pictures that TestLocalPageInChromium takes")

// A browser is Chromium, which can reach nothing but the loopback.
type browser struct {
	t   *testing.T
	ctx context.Context //nolint:containedctx // It stands for the tab.
}

func newBrowser(t *testing.T, origin string) browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.NoSandbox,
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true), chromedp.Flag("lang", "en-GB"))
	ctx, stopChromium := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(func() { closeTab(); stopChromium() })
	testkit.Check(t, chromedp.Do(ctx))
	err := chromedp.Listen(ctx, func(event any) {
		switch e := event.(type) {
		case *runtime.EventExceptionThrown:
			t.Errorf("the page has thrown: %v", e.ExceptionDetails)
		case *network.EventRequestWillBeSent:
			if !strings.HasPrefix(e.Request.URL, origin) {
				t.Errorf("the page has asked for %s", e.Request.URL)
			}
		}
	})
	testkit.Check(t, err)
	return browser{t, ctx}
}

func resultOf[T any](b browser, action chromedp.Action[T]) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, 3*time.Minute)
	defer cancel()
	result, err := chromedp.Run(ctx, action)
	testkit.Check(b.t, err)
	return result
}

func (b browser) do(action chromedp.Action[chromedp.Void]) { b.t.Helper(); resultOf(b, action) }

// see waits for a text to be visible.
func (b browser) see(text string) {
	b.t.Helper()
	var shown string
	isShown := func() bool {
		time.Sleep(200 * time.Millisecond)
		shown = resultOf(b, chromedp.Evaluate[string]("document.body.innerText"))
		return strings.Contains(shown, text)
	}
	if !testkit.Within(4*time.Minute, isShown) {
		b.t.Fatalf("the page never showed %q:\n%s", text, shown)
	}
}

// press reaches a control with the Tab key alone.
func (b browser) press(id string) {
	b.t.Helper()
	b.do(chromedp.WaitVisible(chromedp.CSS("#" + id + ":not([aria-disabled=true])")))
	for range 30 {
		b.do(chromedp.KeyEvent(kb.Tab))
		if resultOf(b, chromedp.Evaluate[string]("document.activeElement.id")) == id {
			b.do(chromedp.KeyEvent(kb.Enter))
			return
		}
	}
	b.t.Fatalf("the keyboard does not reach %s", id)
}

func (b browser) drop(file string) {
	data := &input.DragData{Items: []*input.DragDataItem{}, Files: []string{file}, DragOperationsMask: 1}
	for _, step := range []input.DispatchDragEventType{"dragEnter", "dragOver", "drop"} {
		_, err := chromedp.Call(b.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{Type: step, X: 400, Y: 300, Data: data})
		testkit.Check(b.t, err)
	}
}

// look takes pictures, and checks that a phone need not scroll sideways.
func (b browser) look(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		name, scheme string
		width        int64
	}{{"phone", "dark", 360}, {"laptop", "light", 820}} {
		scheme := []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}}
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: scheme})
		testkit.Check(b.t, err)
		b.do(chromedp.EmulateViewport(screen.width, 600))
		width, picture := resultOf(b, chromedp.Evaluate[int64]("document.documentElement.scrollWidth")), resultOf(b, chromedp.FullScreenshot(100))
		if width > screen.width {
			b.t.Errorf("%s is %d pixels wide on a %s", name, width, screen.name)
		}
		if *screenshots != "" {
			testkit.WriteFile(b.t, filepath.Join(*screenshots, name+"-"+screen.name+".png"), picture)
		}
	}
}

func TestLocalPageInChromium(t *testing.T) {
	runsIn(t, tierCI)
	t.Parallel()
	site := t.TempDir()
	server := httptest.NewServer(http.FileServer(http.Dir(site)))
	t.Cleanup(server.Close)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Check(t, err)
	testkit.Check(t, listener.Close())
	system := []rig.Tweak{withAgent, rig.Append("/etc/rc", "ip addr add 10.0.2.15/24 dev eth0; ip link set eth0 up\n")}
	d := rig.NewDevice(t, rig.ARM64, hurried(rig.Setup{
		Direct: true, Factory: system, InitramfsFlags: moduleFlags("virtio_net"),
		Config: "tries = 1\nreboot.policy = \"never\"\nhealth = {checks = [\"/bin/sh -c :\"], settle = \"5s\"}\n" +
			"web = {listen = \":8080\", password_file = \"/data/web-password\"}\n" +
			"channel = {url = \"http://10.0.2.9/index.json\", mode = \"ask\", interval = \"5s\"}\n",
		QEMU: []string{"-device", "virtio-net-pci,netdev=net,romfile=", "-netdev", fmt.Sprintf(
			"user,id=net,restrict=on,hostfwd=tcp:%s-10.0.2.15:8080,guestfwd=tcp:10.0.2.9:80-cmd:busybox nc %s",
			listener.Addr(), strings.Replace(server.Listener.Addr().String(), ":", " ", 1))},
	}))
	d.Twinboot("keygen", "--out", "stranger")
	d.Release("1.1", system...)
	d.Release("1.2", rig.CrashingInit, rig.Put("/large", string(testkit.Random(1, 16<<20))))
	d.Release("1.3", rig.SignedBy("stranger"))
	testkit.WriteFile(t, d.Path("password"), "correct horse\n")
	testkit.WriteFile(t, d.Path("serial"), "SN-004711\n")
	d.Twinboot("provision", "--add", "password:/data/web-password", "serial:/etc/serial-number", "disk.img")
	d.Boot()
	awaitLog(d, "serving the page")

	origin := "http://" + listener.Addr().String()
	b := newBrowser(t, origin)
	b.do(chromedp.Navigate(origin))
	b.see("This device's password")
	b.do(chromedp.KeyEvent("wrong" + kb.Enter))
	b.see("not this device's password")
	b.look("login")
	b.do(chromedp.KeyEvent("correct horse" + kb.Enter))
	b.see("SN-004711")
	for _, notes := range []string{"<img src=x onerror=alert(1)> stays text.", "Fixes the pump's timer, and starts more quickly."} {
		d.Twinboot("publish", "--key", "release.key", "--dir", site, "--notes", notes, "media/1.1.twb")
		b.see(notes)
	}
	b.look("offer")

	b.press("postpone")
	b.see("Updates are postponed until")
	b.press("approve")
	b.see("Version 1.1 is installed")
	b.press("restart-now")
	b.see("Waiting for the device")
	b.see("Version 1.1 has stayed")
	b.see("Updates are postponed until")
	b.look("stayed")

	b.drop(d.Path("media/1.3.twb"))
	b.see("1.3.twb was not installed. Untrusted bundle")
	b.do(chromedp.WaitVisible(chromedp.CSS("#choose:not([aria-disabled=true])")))
	b.drop(d.Path("media/1.2.twb"))
	b.see("Sending the bundle")
	b.look("sending")
	b.see("Version 1.2 is installed")
	b.press("restart-now")
	b.see("Version 1.2 did not stay")
	b.see("The device runs 1.1 again")
	b.look("rolled-back")

	// The owner's choice has outlasted an update and a rollback, and a reset undoes it.
	d.Ready()
	d.Ready()
	d.Run("twinctl updates off && twinctl reset --yes")
	d.Reboot()
	if s := d.Status(); s.Updates != "ask" || !s.PostponedUntil.IsZero() {
		t.Errorf("after the reset: %s, until %v", s.Updates, s.PostponedUntil)
	}
}
