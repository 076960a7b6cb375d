package recipe

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/inroot"
	"github.com/twinboot/twinboot/internal/base/text"
	"github.com/twinboot/twinboot/internal/build/inspect"
	"github.com/twinboot/twinboot/internal/format/superblock"
)

// readPayload adds a payload, whose keys start with prefix.
func (r *Recipe) readPayload(prefix string, p payload) error {
	kind, name, err := p.destination()
	if err != nil {
		return r.at(prefix+kind, err)
	}
	if kind == "slot" && slices.Contains(r.options.OtherSlots, name) {
		return r.at(prefix+kind, fmt.Errorf("`twinboot build` makes the image of %s itself: take this payload out", name))
	}
	image, mode, err := r.openSource(p.Source, kind == "slot" && name == manifest.RootName)
	if err != nil {
		return r.at(prefix+"source", err)
	}
	source := bundle.Source{Name: name, Image: image}
	if kind == "slot" {
		err = r.at(prefix+kind, manifest.CheckName(name))
	} else {
		err = r.describe(prefix, p, &source, &manifest.Destination{Kind: kind, Name: name}, mode)
	}
	if err == nil && r.options.Device != nil {
		withSystem := len(r.options.OtherSlots) > 0 ||
			slices.ContainsFunc(r.doc.Payloads, func(p payload) bool { return p.Slot != "" })
		err = r.at(prefix+kind, r.options.Device.CheckPayload(source.Name, source.To, withSystem))
	}
	hasSameName := func(s bundle.Source) bool { return s.Name == source.Name }
	switch {
	case err != nil:
		return err
	case source.Name == manifest.RootName && r.Root != nil || slices.ContainsFunc(r.More, hasSameName):
		return r.at(prefix+kind, fmt.Errorf("an earlier payload goes to %s too", source.Name))
	case source.Name == manifest.RootName:
		findings, err := inspect.Root(image, r.Release.Compatible, r.options.Device)
		r.Root, r.Contents, r.Release.Keys = image, findings.Contents, findings.Keys
		r.Warnings = append(r.Warnings, findings.Warnings...)
		return r.at(prefix+"source", err)
	case kind == "slot":
		err = r.checkMember(name, image)
	}
	r.More = append(r.More, source)
	return r.at(prefix+"source", err)
}

// checkMember lets a slot hold anything, unless the device is known to mount it.
func (r *Recipe) checkMember(name string, image *io.SectionReader) error {
	if super, _ := superblock.Read(image); super.Type != "" || superblock.IsFAT(image) {
		return inspect.Mountable(image)
	}
	_, wrapped := inspect.Image(image, r.Release.Compatible)
	if d := r.options.Device; d != nil && d.Slots[name].Mount != "" {
		return cmp.Or(wrapped, fmt.Errorf("the device mounts %s, and this is not ext4, squashfs, erofs or FAT", name))
	}
	if wrapped != nil {
		r.Warnings = append(r.Warnings, fmt.Sprintf("the image of %s is written as it is, though %v", name, wrapped))
	}
	return nil
}

// destination returns the key that says where the payload goes, and its value.
// With an error, it returns the key that is wrong.
func (p payload) destination() (kind, name string, _ error) {
	for _, key := range [][2]string{
		{"slot", p.Slot}, {manifest.ToSingleSlot, p.SingleSlot}, {manifest.ToFile, p.File},
		{manifest.ToHandler, p.Handler}, {manifest.ToApp, p.App}, {manifest.ToBootloader, p.Bootloader},
	} {
		if key[1] != "" && kind != "" {
			return key[0], "", fmt.Errorf("a payload goes to one place, and this has both %s and %s", kind, key[0])
		} else if key[1] != "" {
			kind, name = key[0], key[1]
		}
	}
	switch {
	case kind == "":
		return "source", "", errors.New("say where the payload goes, " +
			"with slot, single_slot, file, handler, app or bootloader")
	case strings.Contains(p.Path, `\`):
		return "path", "", errors.New(`write the path with /, not \`)
	case strings.Contains(p.File, `\`) || strings.HasSuffix(p.File, "/"):
		return kind, "", errors.New(`write the file's whole path, its name included, with / and not \`)
	case kind != manifest.ToFile && name != strings.ToLower(name):
		return kind, "", fmt.Errorf("names are in lower case: did you mean %q?", strings.ToLower(name))
	case p.Path != "" && kind != manifest.ToApp:
		return "path", "", errors.New("path is a file's place in an application, and goes only with app")
	case p.Mode != "" && kind != manifest.ToApp && kind != manifest.ToFile:
		return "mode", "", errors.New("mode goes only with file or app")
	case p.Version != "" && kind == "slot":
		return "version", "", errors.New("a slot has the bundle's version")
	}
	return kind, name, nil
}

func (r *Recipe) openSource(name string, isRoot bool) (*io.SectionReader, fs.FileMode, error) {
	if name == "" {
		return nil, 0, errors.New(`the payload has no source: name a file beside this one, like source = "root.img"`)
	}
	path := name
	if !filepath.IsAbs(name) {
		path = filepath.Join(filepath.Dir(r.path), name)
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		beside, _ := inroot.List(filepath.Dir(path))
		beside = slices.DeleteFunc(beside, func(name string) bool { return name == FileName })
		return nil, 0, fmt.Errorf("there is no %s: %s", path, text.Nearest(filepath.Base(name), beside))
	case err != nil:
		return nil, 0, err
	case isRoot && r.options.OpenRoot != nil:
		r.Inputs = append(r.Inputs, path)
		image, err := r.options.OpenRoot(path, r.Release)
		return image, 0, err
	case info.IsDir():
		return nil, 0, fmt.Errorf("%s is a directory: make an image of it, "+
			"or for an application an archive, as with `tar -C DIR -cf FILE .`", path)
	}
	content, file, err := inspect.Open(path)
	if err != nil {
		return nil, 0, err
	}
	r.files, r.Inputs = append(r.files, file), append(r.Inputs, path)
	if content.Size() == 0 {
		err = fmt.Errorf("%s is empty", path)
	}
	return content, info.Mode(), err
}

// describe completes the destination of a payload that goes to no A/B slot.
func (r *Recipe) describe(
	prefix string, p payload, source *bundle.Source, to *manifest.Destination, sourceMode fs.FileMode,
) error {
	source.To, source.Name, to.Version = to, to.Component(), r.Release.Version
	if err := to.Check(); err != nil {
		return r.at(prefix+to.Kind, err)
	}
	to.Version = cmp.Or(string(p.Version), to.Version)
	if err := to.Check(); err != nil {
		return r.at(prefix+"version", err)
	}
	if p.Mode != "" {
		mode, err := strconv.ParseUint(strings.TrimPrefix(string(p.Mode), "0o"), 8, 9)
		to.Mode = uint32(mode)
		if err != nil || mode == 0 {
			return r.at(prefix+"mode", fmt.Errorf(`%q is not a mode: write it like "0755"`, p.Mode))
		}
	} else if sourceMode&0o100 != 0 && (to.Kind == manifest.ToFile || to.Kind == manifest.ToApp) {
		to.Mode = 0o755
	}
	if to.Kind != manifest.ToApp {
		return nil
	}
	if r.contents[to.Name] == nil {
		r.contents[to.Name] = map[string]error{}
	}
	if p.Path == "" {
		isArchive, err := r.readArchive(source, to.Name)
		switch {
		case err != nil:
			return r.at(prefix+"source", fmt.Errorf("%s: %w", p.Source, err))
		case isArchive && p.Mode != "":
			return r.at(prefix+"mode", errors.New("an archive's files have their own modes"))
		case isArchive:
			to.Mode, source.Name = 0, source.Name+"/"+filepath.Base(p.Source)+"/"
		default:
			p.Path = filepath.Base(p.Source)
			if strings.EqualFold(filepath.Ext(p.Path), ".zip") {
				r.Warnings = append(r.Warnings, p.Source+" is copied as one file: only tar archives are unpacked")
			}
		}
	}
	clean := func(name string) string { return strings.TrimPrefix(name, "./") }
	to.Path = clean(p.Path)
	if to.Path != "" {
		content := io.NewSectionReader(source.Image, 0, source.Image.Size())
		r.contents[to.Name][to.Path] = whyNoProgram(int64(to.Mode), content)
		source.Name += "/" + to.Path
	}
	if err := to.Check(); err != nil {
		return r.at(prefix+"path", err)
	}
	to.Activate, to.Deactivate = clean(r.doc.Apps[to.Name].Activate), clean(r.doc.Apps[to.Name].Deactivate)
	return r.at("app."+to.Name, to.Check())
}
