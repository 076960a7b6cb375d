package release

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"

	"github.com/twinboot/twinboot/images/manifest"
	"github.com/twinboot/twinboot/internal/base/version"
	"github.com/twinboot/twinboot/internal/format/keys"
	"github.com/twinboot/twinboot/internal/install/channel"
)

// A pastRelease is an earlier release for the same kind of device, wherever it was found.
type pastRelease struct {
	version string
	// path is its full bundle, or "" if that is not on this machine. It may then be file, on server.
	path   string
	server *server
	file   channel.File

	imageHash string
	// isPublished is true if a channel lists it, and isCurrent if it is the newest that all on some channel get.
	isPublished, isCurrent bool
	// head is nil if the bundle is nowhere to be found.
	head *manifest.Head
}

// keys returns those that a device trusts once it runs the release. They are nil if unknown, or left as they were.
func (r pastRelease) keys() keys.Set {
	if r.head == nil || !r.head.NamesKeys() {
		return nil
	}
	return r.head.Keys
}

// A history has the releases that devices may run, newest first.
type history []pastRelease

func newHistory(releases []pastRelease) history {
	slices.SortStableFunc(releases, func(a, b pastRelease) int { return version.Compare(b.version, a.version) })
	return releases
}

// find returns the place of a version, or -1.
func (h history) find(release string) int {
	return slices.IndexFunc(h, func(r pastRelease) bool { return version.Compare(r.version, release) == 0 })
}

// with adds releases. For a version that h has, another copy of the same image only says where else that is.
func (h history) with(more history) history {
	for _, r := range more {
		i := h.find(r.version)
		if i < 0 {
			h = append(h, r)
			continue
		}
		known := &h[i]
		known.isPublished, known.isCurrent = known.isPublished || r.isPublished, known.isCurrent || r.isCurrent
		if known.imageHash == r.imageHash {
			known.path, known.head = cmp.Or(r.path, known.path), cmp.Or(known.head, r.head)
		}
		if known.imageHash == r.imageHash && r.server != nil {
			known.server, known.file = r.server, r.file
		}
	}
	return newHistory(h)
}

// where returns the releases of which something is true.
func (h history) where(isTrue func(pastRelease) bool) history {
	return slices.DeleteFunc(slices.Clone(h), func(r pastRelease) bool { return !isTrue(r) })
}

// deltaBases is the rule for which releases get a delta to a version: the newest count of those before it.
func (h history) deltaBases(to string, count int) (bases history) {
	for _, past := range h {
		// A folder may have one release twice, as behind a link named "latest".
		isRepeat := slices.ContainsFunc(bases, func(base pastRelease) bool { return base.version == past.version })
		if len(bases) < count && version.Compare(past.version, to) < 0 && !isRepeat {
			bases = append(bases, past)
		}
	}
	return bases
}

// newestOnEachChannel returns, for each kind of device and channel, the newest release with at least this rollout.
func newestOnEachChannel(index channel.Index, rollout int) (newest []channel.Release) {
	byVersion := func(a, b channel.Release) int { return version.Compare(b.Version, a.Version) }
	for _, r := range slices.SortedStableFunc(slices.Values(index.Releases), byVersion) {
		isBehind := func(other channel.Release) bool {
			return other.Channel == r.Channel && other.Compatible == r.Compatible
		}
		if r.Rollout >= rollout && !slices.ContainsFunc(newest, isBehind) {
			newest = append(newest, r)
		}
	}
	return newest
}

// indexHistory has an index's releases for one kind of device. locate says where the bundle of each is.
func indexHistory(index channel.Index, compatible string, locate func(*pastRelease)) (h history) {
	current := newestOnEachChannel(index, 100)
	for _, r := range index.Releases {
		if r.Compatible == compatible && h.find(r.Version) < 0 {
			past := pastRelease{version: r.Version, file: r.File, imageHash: r.ImageHash, isPublished: true}
			past.isCurrent = slices.ContainsFunc(current, r.IsSame)
			locate(&past)
			h = append(h, past)
		}
	}
	return newHistory(h)
}

// namedHistory has every bundle in paths. The steps that use a bundle say why if it does not fit.
func namedHistory(paths []string) (history, error) {
	var releases []pastRelease
	for _, path := range paths {
		b, err := openBundleFile(path, nil)
		if err != nil {
			return nil, err
		}
		b.close()
		releases = append(releases, pastRelease{version: b.Version, path: path, imageHash: b.ImageHash().String(), head: b.Head})
	}
	return newHistory(releases), nil
}

// folderHistory has the full releases in a folder for this job's kind of device, but for the file that is to be replaced.
// It goes by what each bundle says of itself, and not by the file's name.
func (j *job) folderHistory(dir, replaced string) (history, error) {
	// The first build has no folder yet.
	entries, _ := os.ReadDir(dir)
	var paths []string
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == bundleExtension && entry.Name() != replaced {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	all, err := namedHistory(paths)
	return all.where(func(r pastRelease) bool {
		return !r.head.IsDelta() && r.head.Root() != nil && j.isForSameDevices(&r.head.Manifest)
	}), err
}

func (j *job) isForSameDevices(m *manifest.Manifest) bool {
	return m.Compatible == j.Compatible && isDevelopment(m) == j.Dev
}
