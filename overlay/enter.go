package overlay

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/twinboot/twinboot/internal/base/atomicfile"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/state/conflict"
)

// These files lie beside each layer's upper directory.
const (
	// defaultsFile records the /etc of the layer's image.
	defaultsFile = "defaults.json"
	// carriedFile records what the last merge put into the layer's /etc.
	carriedFile = "carried.json"
	// waitedFile names the arming whose merge has already been put off for one boot.
	waitedFile = "waited.json"
)

// accountsLock is an empty file that any tool for accounts leaves behind.
const accountsLock = "/etc/.pwd.lock"

// enter prepares the image's layer, and makes it the layer in use. Writing the index commits the change.
// Until then the merge's source layer is untouched, so after a power cut the next boot starts again.
func (a *assembly) enter(l *layers) (dir string, err error) {
	dir = l.dir(a.Image)
	persistent, _ := a.persistentPaths()
	merged, known := l.Merged[a.Image]
	if known && merged == a.Armed && l.Last == a.Image && slices.Equal(l.Persistent, persistent) && !l.isDamaged {
		return dir, nil
	}
	a.BeforeChange()
	d := draft{upper: filepath.Join(dir, "upper"), image: mounted(a.Slot), own: mounted(a.ownLayer())}
	if err := makeDirLike(d.upper, a.Slot); err != nil {
		return "", err
	}
	// The layer may have been used over another image: all images that another updater installs into a slot share it.
	(&scrub{upper: d.upper, progress: a.Progress}).forgetOrigins("/")
	// The next merge needs this image's defaults, and by then the slot may hold another image.
	if err := writeJSON(filepath.Join(dir, defaultsFile), a.defaultsOf(a.slot)); err != nil {
		return "", err
	}
	source := l.mergeSource(a.Plan)
	if l.Last != "" && l.Last != a.Image && l.dir(l.Last) != source {
		if err := a.keepEdits(l); err != nil {
			a.note("what the last image changed in /etc is only in /data/%s/%s: %s", layersDir, l.Last, rootCause(err))
		}
	}
	if source != "" {
		err = a.carryOver(l, source)
	} else {
		err = d.moveEtc(notedEtc(dir), a.slot.etc)
	}
	if err == nil {
		err = noteEtc(dir, a.slot.etc)
	}
	if err != nil {
		return "", err
	}
	for _, name := range identityFiles(a.slot, a.Config.Identity) {
		if err := d.adopt(a.slot.place(name)); isOutOfRoom(err) {
			return "", err
		} else if err != nil {
			a.note("%s will change with the next image: %s", name, rootCause(err))
		}
	}
	if source != "" {
		carried := newRecord()
		carried.addTree(a.layerTree(dir), etcDir, true)
		err = writeJSON(filepath.Join(dir, carriedFile), carried)
	}
	if err := errors.Join(err, atomicfile.SyncFS(a.Data)); err != nil {
		return "", err
	}
	return dir, l.commit(a.Image, a.Armed, persistent)
}

// defaultsOf records an image's /etc. The identity files get no fingerprint,
// so that a merge takes them for changed by the user, and always carries them.
func (a *assembly) defaultsOf(image tree) *recorded {
	record := newRecord()
	record.addTree(image, etcDir, true)
	for _, name := range identityFiles(image, a.Config.Identity) {
		record.add(name, entry{Sort: sortFile})
	}
	return record
}

// carryOver merges /etc from the layer at source, and copies in the files of the paths that become persistent.
func (a *assembly) carryOver(l *layers, source string) error {
	dir := l.dir(a.Image)
	report := func(n conflict.Note, keep func(string) error) error {
		n.Step, n.From, n.To, n.Armed = conflict.Merge, filepath.Base(source), a.Image, a.Armed
		return a.conflicts.Add(n, keep)
	}
	err := a.conflicts.Drop(func(n conflict.Note) bool {
		return n.Step == conflict.Merge && n.To == a.Image &&
			(!n.Keeps || n.Armed == a.Armed && n.From == filepath.Base(source))
	})
	if err := errors.Join(err, a.setEtcAside(dir, l.Merged[a.Image])); err != nil {
		return err
	}
	var waited uint64
	patient := readJSON(filepath.Join(dir, waitedFile), &waited) != nil || waited != a.Armed
	if err := a.mergeEtc(source, filepath.Join(dir, "upper"), patient, report); err != nil {
		if errors.As(err, new(structureError)) {
			err = errors.Join(fmt.Errorf("%s: reboot, to have it read once more", rootCause(err)),
				writeJSON(filepath.Join(dir, waitedFile), a.Armed))
		}
		return errors.Join(err, a.removeEtc(dir))
	}
	for path, files := range l.toSeed(a.Plan, source) {
		lost := func(name string, cause error) error {
			note := conflict.Note{Path: []byte(path + name), Shows: conflict.Release, Reason: lostReason(cause)}
			return report(note, nil)
		}
		replaced := filepath.Join(a.Data, persistDir, "replaced", strconv.FormatUint(a.Armed, 10), path)
		if err := seed(files, filepath.Join(a.Data, persistDir, "upper", path), replaced, lost); err != nil {
			return err
		}
	}
	return nil
}

func (a *assembly) mergeEtc(
	source, upper string, patient bool, report func(conflict.Note, func(string) error) error,
) error {
	from, next := a.layerTree(source), a.slot
	// If the device has replaced /etc with a link, that link is carried to /etc, wherever the image has its settings.
	if own, _ := from.root.lstat(etcDir); own != nil && !own.isDir() {
		next.etc = etcDir
	}
	models := func(dir string) string { return from.path(rebase(dir, next.etc, etcDir)) }
	m := merge{
		draft: draft{upper, next.root, mounted(a.ownLayer()), models}, from: from, next: next, base: a.baseOf(source, from),
		report: report, progress: a.Progress, patient: patient,
		follow: a.Config.Follow, identity: identityFiles(a.slot, a.Config.Identity),
	}
	return m.run()
}

// baseOf returns the base for a merge: the /etc of the image that lay below the layer at source.
func (a *assembly) baseOf(source string, layer tree) *recorded {
	base := newRecord()
	err := readJSON(filepath.Join(source, defaultsFile), base)
	// Older releases of init recorded nothing behind a link at /etc. They also recorded no sorts, and too
	// little to merge accounts by. In both cases the old image is the better source, if the other slot has it.
	if base.entries[etcDir].Sort == sortLink && layer.etc != etcDir {
		base = newRecord()
	}
	if err != nil || base.entries[etcDir].Sort == "" {
		if other, ok := a.otherSlot(filepath.Base(source)); ok {
			return a.defaultsOf(a.treeOf(other))
		}
	}
	return base
}

// setEtcAside empties a layer's /etc for a merge, and keeps the old content in replaced/. The folder there is named
// after the layer's previous arming, so that a merge which starts again does not replace it with a half-merged /etc.
func (a *assembly) setEtcAside(dir string, merged uint64) error {
	aside := filepath.Join(dir, "replaced", strconv.FormatUint(merged, 10))
	if _, err := os.Stat(aside); err != nil {
		if err := errors.Join(os.RemoveAll(filepath.Dir(aside)), os.Mkdir(filepath.Dir(aside), 0o700)); err != nil {
			return err
		}
		if err := os.Rename(a.layerTree(dir).path(etcDir), aside); err != nil && !isAbsent(err) {
			return err
		}
	}
	return a.removeEtc(dir)
}

// removeEtc removes from a layer both /etc and the folder that this image's /etc links to.
func (a *assembly) removeEtc(dir string) error {
	upper := mounted(filepath.Join(dir, "upper"))
	err := os.RemoveAll(string(upper) + etcDir)
	if linked, _ := upper.lstat(a.slot.etc); linked != nil {
		err = errors.Join(err, os.RemoveAll(linked.path))
	}
	return err
}

// keepEdits saves, as a conflict, the files of /etc that were edited under an image that has been rolled back.
// They would otherwise be lost when the next install makes that image's layer unused.
func (a *assembly) keepEdits(l *layers) error {
	layer, carried := a.layerTree(l.dir(l.Last)), newRecord()
	etc, err := layer.lstat(etcDir)
	if etc == nil {
		return err
	}
	if readJSON(filepath.Join(l.dir(l.Last), carriedFile), carried) != nil {
		carried.addTree(a.layerTree(l.dir(a.Image)), etcDir, true)
	}
	edits := slices.DeleteFunc(changedBelow(etc, etcDir, carried), func(name string) bool {
		ignored := append([]string{etcStamp, machineIDPath, accountsLock}, a.Config.Follow...)
		return slices.ContainsFunc(ignored, func(top string) bool { return inroot.Within(name, top) })
	})
	if len(edits) == 0 {
		return nil
	}
	note := conflict.Note{
		Path: []byte(etcDir), Shows: conflict.Release,
		Reason: "files were edited under a release that was then rolled back",
		Step:   conflict.Rollback, From: l.Last, To: a.Image, Armed: l.Merged[l.Last],
	}
	dropUnfinished := func() error {
		return a.conflicts.Drop(func(n conflict.Note) bool {
			return n.Step == note.Step && n.From == note.From && n.Armed == note.Armed
		})
	}
	if err = dropUnfinished(); err == nil {
		err = a.conflicts.Add(note, func(to string) error { return copySome(layer, etcDir, edits, to) })
	}
	// Drop a partial copy: a rollback must not leave the partition full.
	if isOutOfRoom(err) {
		_ = dropUnfinished()
	}
	return err
}
