package archive

import (
	"bytes"
	"cmp"
	"debug/elf"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/twinboot/twinboot/internal/format/program"
	"github.com/twinboot/twinboot/internal/state/config"
	"github.com/twinboot/twinboot/internal/state/unlocking"
	"github.com/twinboot/twinboot/internal/state/vault"
)

// tpmInterfaces are the ways to a TPM 2.0 that boards have. Each loads only if its device is there.
var tpmInterfaces = []string{"tpm_crb", "tpm_tis", "tpm_tis_spi", "tpm_tis_i2c", "tpm_tis_i2c_cr50", "tpm_ftpm_tee"}

// planEncryption adds dm-crypt, its algorithms and the TPM's drivers.
func (r *resolver) planEncryption(settings unlocking.Settings, o Options) error {
	for _, name := range append(vault.CipherNamed(settings.Cipher).Algorithms, "dm_crypt") {
		modules, err := r.require(name)
		if err != nil {
			return fmt.Errorf("%w, and data.encrypt needs it", err)
		}
		r.plan.Ciphers = append(r.plan.Ciphers, modules...)
	}
	if settings.Cipher == "" {
		// On ARM, the quick implementations go only by the whole name.
		r.plan.Ciphers = append(r.plan.Ciphers, r.want([]string{"xts(aes)"})...)
	}
	if settings.Encrypt != unlocking.TPM || r.isMonolithic() {
		return nil
	}
	if _, found := r.lookup("tpm"); !found {
		return fmt.Errorf("the kernel of %s has no TPM driver, and data.encrypt needs one: build it with CONFIG_TCG_TPM", r.dir)
	}
	hasInterface := false
	for _, name := range tpmInterfaces {
		if _, found := r.lookup(name); found {
			hasInterface = true
			_ = r.addDrivers(name)
		}
	}
	if !hasInterface {
		o.warn("the kernel has none of " + strings.Join(tpmInterfaces, ", ") + ": make sure that the initramfs has your TPM's driver")
	}
	return nil
}

// addUnlock comes after the user's files, which may be a helper's libraries.
func (t tree) addUnlock(conf config.Config, o Options) error {
	if err := vault.CheckEscrow(conf.Data.Escrow); err != nil {
		return err
	}
	if len(conf.Data.Escrow) == 0 {
		o.warn("[data] has no escrow, so a device whose TPM or board fails loses its data for good: " +
			`add escrow = ["age1..."], with a recipient from age-keygen`)
	}
	if !conf.Verity {
		o.warn("without verity = true, whoever can write a device's disk can change its root, and read /data through that")
	}
	settings, err := json.Marshal(conf.Data)
	t.addFile(path.Join(unlocking.ArchiveDir, unlocking.SettingsFile), 0o600, settings)
	err = cmp.Or(err, t.addProgram(o, unlocking.ProgramFile, path.Join(unlocking.ArchiveDir, unlocking.ProgramFile)))
	if err != nil || conf.Data.Helper == "" {
		return err
	}
	source := conf.Data.Helper
	if !filepath.IsAbs(source) {
		source = filepath.Join(cmp.Or(o.HelperDir, filepath.Dir(o.Config)), source)
	}
	content, err := os.ReadFile(source)
	if err != nil {
		return fmt.Errorf("data.helper: %w", err)
	}
	if err := cmp.Or(program.CheckELF(bytes.NewReader(content), o.Arch), t.checkRuns(content)); err != nil {
		return fmt.Errorf("data.helper: %s %w", source, err)
	}
	t.addFile(path.Join(unlocking.ArchiveDir, unlocking.HelperFile), 0o700, content)
	return nil
}

// checkRuns fails unless the archive has the interpreter that a program needs.
func (t tree) checkRuns(content []byte) error {
	var interpreter string
	if line, isScript := bytes.CutPrefix(content, []byte("#!")); isScript {
		if first, _, _ := bytes.Cut(line, []byte("\n")); bytes.HasSuffix(first, []byte("\r")) {
			return errors.New("has the line endings of Windows, and would not start: save it with those of Unix")
		}
		_, _ = fmt.Sscanln(string(line), &interpreter)
	} else if file, err := elf.NewFile(bytes.NewReader(content)); err != nil {
		return errors.New("is neither a program nor a script with #! in its first line")
	} else {
		for _, segment := range file.Progs {
			if segment.Type == elf.PT_INTERP {
				name, _ := io.ReadAll(segment.Open())
				interpreter = strings.TrimRight(string(name), "\x00")
			}
		}
	}
	// A link on the way may lead anywhere, so it is taken on trust.
	if interpreter != "" && t.checkFree(strings.TrimPrefix(interpreter, "/"), false) == nil {
		return fmt.Errorf("needs %q, which the initramfs lacks: link it statically, or bring that with --add", interpreter)
	}
	return nil
}
