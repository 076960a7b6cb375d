package release

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/build/compare"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// Difference is what `twinboot diff --json` prints, so fields are only ever added.
type Difference struct {
	Schema int    `json:"schema"`
	From   string `json:"from"`
	To     string `json:"to"`
	// Download is all that a device fetches of the full bundle. Other is the part that no file or payload accounts for.
	Download int64 `json:"download"`
	Other    int64 `json:"other"`
	*compare.Result
	// Payloads has those that differ, beside the root. Each has its name as Path.
	Payloads []compare.File `json:"payloads"`
}

// A side is one of two releases, unpacked.
type side struct {
	bundleFile
	images map[string]*io.SectionReader
	parts  map[string]*bundle.Reader
}

// Diff compares the full bundles in From and To.
func Diff(ctx context.Context, console Console, options option.Set) (*Difference, error) {
	j := newJob(ctx, console, &options)
	defer j.close()
	old, err := j.unpackSide(j.From)
	if err != nil {
		return nil, err
	}
	next, err := j.unpackSide(j.To)
	if err != nil {
		return nil, err
	}
	download, err := Predict(ctx, options, j.To)
	if err != nil {
		return nil, err
	}
	d := &Difference{
		Schema: 1, From: old.Version, To: next.Version, Download: download.Fetch, Other: download.Fetch,
		Result: &compare.Result{Packages: []compare.Package{}, Files: []compare.File{}}, Payloads: comparePayloads(old, next, download),
	}
	switch {
	case (old.Root() == nil) != (next.Root() == nil):
		return nil, fmt.Errorf("only one of %s and %s has a root: give two releases of the same kind", j.From, j.To)
	case next.Root() != nil:
		if d.Result, err = compare.Roots(ctx, j.rootOf(old), j.rootOf(next), download.plans[manifest.RootName].EachFetch); err != nil {
			return nil, err
		}
	}
	for _, file := range slices.Concat(d.Files, d.Payloads) {
		d.Other -= file.Download
	}
	j.flushWarnings()
	return d, nil
}

func (j *job) unpackSide(path string) (s side, err error) {
	if s.bundleFile, err = openFullBundle(path, nil, j.Identity); err != nil {
		return s, err
	}
	images := &scratch{progress: j.rootProgress}
	j.onClose(s.close)
	j.onClose(images.close)
	s.images, s.parts = map[string]*io.SectionReader{}, s.bundleFile.parts(j.ctx)
	for _, p := range s.Payloads {
		if s.images[p.Name], err = images.unpack(j.ctx, s.bundleFile, s.parts[p.Name]); err != nil {
			return s, err
		}
	}
	return s, nil
}

func (j *job) rootOf(s side) compare.Root {
	root := compare.Root{Image: s.images[manifest.RootName]}
	for _, a := range s.Attachments {
		if !strings.HasPrefix(a.Name, PackageListName+".") {
			continue
		}
		file, err := OpenAttachment(s.name, a)
		if err == nil {
			_ = file.Close()
			root.PackageList, err = compare.ReadList(file.Name())
		}
		if err != nil {
			j.warn(fmt.Sprintf("the package list of %s cannot be used: %v", s.Version, err))
		}
	}
	return root
}

func comparePayloads(old, next side, download *Download) []compare.File {
	changes := []compare.File{}
	for _, p := range next.Payloads {
		change := compare.File{Path: p.Name, Change: compare.Added, Size: p.Size, Download: p.DataSize}
		if before := old.parts[p.Name]; before != nil {
			change.Change = compare.Changed
			if p.Name == manifest.RootName || before.Extracted() == next.parts[p.Name].Extracted() {
				continue
			}
		}
		if plan := download.plans[p.Name]; plan != nil {
			change.Download = 0
			plan.EachFetch(func(_, _, size int64) { change.Download += size })
		}
		changes = append(changes, change)
	}
	for _, p := range old.Payloads {
		if next.parts[p.Name] == nil {
			changes = append(changes, compare.File{Path: p.Name, Change: compare.Removed, Size: p.Size})
		}
	}
	return changes
}
