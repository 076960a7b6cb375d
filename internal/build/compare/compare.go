// Package compare lists the packages and the files that differ between two roots, and what each costs to download.
package compare

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
)

// What can have happened to a file or a package.
const (
	Added   = "added"
	Removed = "removed"
	Changed = "changed"
	// Attributes is for a file that has only another owner or other permissions.
	Attributes = "attributes"
)

// Result is printed by `twinboot diff --json`, so fields are only ever added. The dearest entries come first.
type Result struct {
	// PackageSource is "dpkg", "opkg", "apk" or "list", or empty if a release does not tell its packages.
	PackageSource string    `json:"package_source"`
	Packages      []Package `json:"packages"`
	Files         []File    `json:"files"`
	// Unreadable counts the files that kept their size, and whose content could not be compared.
	Unreadable int `json:"unreadable"`
}

// File is a path that differs.
type File struct {
	Path    string `json:"path"`
	Change  string `json:"change"`
	Size    int64  `json:"size"`
	Package string `json:"package,omitempty"`
	// Download is the file's share of the bytes that a device fetches.
	Download int64 `json:"download"`
}

// Package has another version, or files that differ.
type Package struct {
	Name   string `json:"name"`
	Change string `json:"change"`
	From   string `json:"from,omitempty"`
	To     string `json:"to,omitempty"`
	// Download is nil where it is not known which files are the package's.
	Download *int64 `json:"download"`
}

// Root is one side of a comparison.
type Root struct {
	Image io.ReaderAt
	// PackageList is the build system's, or nil. It stands in for a database of packages in the image.
	PackageList map[string]string
}

// Roots compares two roots. fetches tells what each stretch of the next root's image costs.
func Roots(ctx context.Context, old, next Root, fetches func(visit func(offset, length, size int64))) (*Result, error) {
	before, err := openTree(ctx, old.Image)
	if err != nil {
		return nil, fmt.Errorf("the old root: %w", err)
	}
	after, err := openTree(ctx, next.Image)
	if err != nil {
		return nil, fmt.Errorf("the new root: %w", err)
	}
	r := &Result{Packages: []Package{}, Files: []File{}}
	var places [][]stretch
	for _, name := range union(before.entries, after.entries) {
		if err := context.Cause(ctx); err != nil {
			return nil, err
		}
		if file, stored := r.compareFile(before, after, name); file.Change != "" {
			r.Files, places = append(r.Files, file), append(places, stored)
		}
	}
	for i, cost := range share(places, fetches) {
		r.Files[i].Download = cost
	}
	r.comparePackages(readPackages(before, old.PackageList), readPackages(after, next.PackageList))
	slices.SortStableFunc(r.Files, func(a, b File) int { return cmp.Compare(b.Download, a.Download) })
	return r, nil
}

func union[V any](a, b map[string]V) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b)))))
}

// compareFile returns no Change for a file that is the same. stored is where the next image has the file's content.
func (r *Result) compareFile(before, after *tree, name string) (file File, stored []stretch) {
	old, wasThere := before.entries[name]
	next, isThere := after.entries[name]
	if !isThere {
		return File{Path: name, Change: Removed, Size: old.size}, nil
	}
	file = File{Path: name, Size: next.size}
	sum, stored, err := after.read(next)
	switch {
	case !wasThere:
		file.Change = Added
	case old.kind != next.kind || old.size != next.size:
		file.Change = Changed
	default:
		oldSum, _, oldErr := before.read(old)
		if err != nil || oldErr != nil {
			r.Unreadable++
		} else if sum != oldSum {
			file.Change = Changed
		}
	}
	if file.Change == "" && old.owner != next.owner {
		file.Change = Attributes
	}
	return file, stored
}

func (r *Result) comparePackages(old, next packages) {
	if old.source == "" || next.source == "" {
		return
	}
	r.PackageSource = next.source
	costs := map[string]int64{}
	for i, file := range r.Files {
		if owner := cmp.Or(next.owners[file.Path], old.owners[file.Path]); owner != "" {
			r.Files[i].Package = owner
			costs[owner] += file.Download
		}
	}
	for _, name := range union(old.versions, next.versions) {
		p := Package{Name: name, Change: Changed, From: old.versions[name], To: next.versions[name]}
		cost, hasChangedFiles := costs[name]
		_, wasThere := old.versions[name]
		switch _, isThere := next.versions[name]; {
		case !wasThere:
			p.Change = Added
		case !isThere:
			p.Change = Removed
		case p.From == p.To && !hasChangedFiles:
			continue
		}
		if len(next.owners) > 0 {
			p.Download = &cost
		}
		r.Packages = append(r.Packages, p)
	}
	slices.SortStableFunc(r.Packages, func(a, b Package) int { return cmp.Compare(costs[b.Name], costs[a.Name]) })
}
