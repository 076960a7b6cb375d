package bench

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/twinboot/twinboot/internal/testing/fakehawkbit"
	"github.com/twinboot/twinboot/internal/testing/rig"
	"github.com/twinboot/twinboot/internal/testing/testkit"
	"github.com/twinboot/twinboot/update/client"
)

func BenchmarkIdleAgent(b *testing.B) {
	l := newLab(b)
	for i, version := range []string{"1", "2", "3"} {
		l.bundle(testkit.WriteFile(b, l.path("image"), testkit.Random(byte(i), 64*mib)), version)
	}
	l.makeDisk("1", 64*mib)
	l.run(rig.Bin("twinboot"), "publish", "--key", "release.key", "--dir", "site", "2.twb")
	fleet, routes := fakehawkbit.New(fakehawkbit.Settings{Sleep: "00:00:05"}), http.NewServeMux()
	routes.Handle("/DEFAULT/", fleet)
	routes.Handle("/", http.FileServer(http.Dir(l.path("site"))))
	routes.HandleFunc("/report", func(http.ResponseWriter, *http.Request) {})
	server := httptest.NewTLSServer(routes)
	defer server.Close()
	testkit.WriteFile(b, l.path("ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	testkit.WriteFile(b, l.path("agent.toml"), fmt.Sprintf("%sapi.socket = %q\nhttp.ca = \"ca.pem\"\nchannel.url = \"%s/index.json\"\nchannel.report_url = \"%[3]s/report\"\n"+
		"[hawkbit]\nurl = %[3]q\ncontroller_id = \"pump\"\ninterval = \"5s\"\n",
		testkit.ReadFile(b, l.path("twinboot.toml")), l.path("socket"), server.URL))

	agent := exec.Command(rig.Bin("twinctl"), "--config", l.path("agent.toml"), "--disk", l.disk, "agent")
	testkit.Check(b, agent.Start())
	defer func() { _, _ = agent.Process.Kill(), agent.Wait() }()
	resident := func() (kib float64) {
		time.Sleep(2 * time.Second)
		_, line, _ := strings.Cut(string(testkit.ReadFile(b, fmt.Sprintf("/proc/%d/status", agent.Process.Pid))), "VmRSS:")
		_, err := fmt.Sscan(line, &kib)
		testkit.Check(b, err)
		return kib / 1024
	}
	fresh := resident()
	_, err := client.New(l.path("socket")).Install(b.Context(), client.InstallRequest{})
	testkit.Check(b, err)
	after := resident()
	id := fleet.Assign("pump", fakehawkbit.Action{Modules: []fakehawkbit.Module{{Part: "os", Files: map[string][]byte{"3.twb": testkit.ReadFile(b, l.path("3.twb"))}}}})
	if !testkit.Within(time.Minute, func() bool { return strings.Contains(fleet.Action(id).Last(), "waits for its boot") }) {
		b.Fatal(fleet.Action(id).History)
	}
	later := resident()
	fmt.Printf("\n| The idle agent | RSS MiB |\n|---|--:|\n| After its start | %.1f |\n| After an update over HTTPS | %.1f |\n| After another, from hawkBit | %.1f |\n\n", fresh, after, later)
	judge(b, "idle RSS, MiB", max(fresh, after, later), limit{target: 15, guard: 16.5})
}
