package testkit

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"time"
)

// RandomArchive returns a tar archive of count entries, with every kind of file, name, owner, time and attribute.
func RandomArchive(seed uint64, count int) []byte {
	var out bytes.Buffer
	r, w := rand.New(rand.NewPCG(seed, 1)), tar.NewWriter(&out)
	oneOf := func(values ...int) int { return values[r.IntN(len(values))] }
	dirs, files := []string{"."}, []string{}
	for i := range count {
		name := []string{"a", "with space", "-dash", "line\nbreak", "\xff\xfe", "één", ".wh.x", strings.Repeat("n", 248)}[r.IntN(8)] + fmt.Sprint(i)
		h := &tar.Header{
			Name: path.Join(dirs[r.IntN(len(dirs))], name), Mode: r.Int64N(0o10000), Uid: oneOf(0, 1000, 65536, 1<<31-1), Gid: oneOf(0, 5, 100000), Format: tar.FormatPAX,
			ModTime: time.Unix([]int64{0, -86400, 1700000000, 1 << 31, 1<<32 + 5}[r.IntN(5)], r.Int64N(1e9)), PAXRecords: map[string]string{},
		}
		var content []byte
		switch kind := r.IntN(12); {
		case kind < 2 && len(h.Name) < 1000:
			h.Typeflag = tar.TypeDir
			if r.IntN(4) == 0 {
				h.PAXRecords["SCHILY.acl.default"] = "user::rwx\nuser:70000:r-x\ngroup::r-x\nmask::r-x\nother::---\n"
			} else {
				dirs = append(dirs, h.Name)
			}
		case kind == 2:
			h.Typeflag, h.Linkname = tar.TypeSymlink, strings.Repeat("t", oneOf(1, 59, 60, 61, 4095))
		case kind == 3:
			h.Typeflag, h.Devmajor, h.Devminor = []byte{tar.TypeChar, tar.TypeBlock}[r.IntN(2)], int64(oneOf(1, 255, 256, 4095)), int64(oneOf(0, 255, 256, 1<<20-1))
		case kind == 4:
			h.Typeflag = tar.TypeFifo
		case kind == 5 && len(files) > 0:
			h.Typeflag, h.Linkname = tar.TypeLink, files[r.IntN(len(files))]
		default:
			content = Random(byte(r.Uint32()), oneOf(0, 1, 4095, 4096, 4097, 50_000, 100_000))
			for at := 0; at < len(content) && i%2 == 0; at += 8192 {
				clear(content[at:min(at+4096, len(content))])
			}
			h.Typeflag, h.Size, files = tar.TypeReg, int64(len(content)), append(files, h.Name)
			addAttributes(r, h)
		}
		_ = w.WriteHeader(h)
		_, _ = w.Write(content)
	}
	_ = w.Close()
	return out.Bytes()
}

func addAttributes(r *rand.Rand, h *tar.Header) {
	for _, a := range [][2]string{
		{"user.short", "x"}, {"user.long", strings.Repeat("v", 1500)}, {"trusted.één", "\x00\x01"}, {"security.selinux", "system_u:object_r:bin_t:s0\x00"},
		{"security.capability", "\x01\x00\x00\x02\x00\x20" + strings.Repeat("\x00", 14)},
	} {
		if r.IntN(4) == 0 {
			h.PAXRecords["SCHILY.xattr."+a[0]] = a[1]
		}
	}
	if r.IntN(4) == 0 {
		h.Mode, h.PAXRecords["SCHILY.acl.access"] = 0o660, "user::rw-\nuser:70000:r--\ngroup::r--\ngroup:7:rw-\nmask::rw-\nother::---\n"
	}
}

// SquashableArchive is RandomArchive without what a squashfs cannot hold, and with large files and a large folder.
func SquashableArchive(seed uint64, count int) []byte {
	var out bytes.Buffer
	source, w := tar.NewReader(bytes.NewReader(RandomArchive(seed, count))), tar.NewWriter(&out)
	for h, err := source.Next(); err == nil; h, err = source.Next() {
		maps.DeleteFunc(h.PAXRecords, func(key, _ string) bool { return !strings.HasPrefix(key, "SCHILY.xattr.") })
		h.ModTime = time.Unix(int64(uint32(h.ModTime.Unix())), 0)
		if h.Typeflag != tar.TypeReg && h.Typeflag != tar.TypeLink && h.Uid == 0 {
			h.PAXRecords = map[string]string{"SCHILY.xattr.trusted.kind": string(h.Typeflag)}
		}
		content, _ := io.ReadAll(source)
		if len(content) > 60_000 && h.Uid == 0 {
			content = slices.Concat(content, make([]byte, 300_000), content[:h.Gid], make([]byte, 1<<17))[:3<<17+h.Gid]
		}
		h.Size, h.Format = int64(len(content)), tar.FormatPAX
		_ = w.WriteHeader(h)
		_, _ = w.Write(content)
	}
	_ = w.WriteHeader(&tar.Header{Name: "many", Typeflag: tar.TypeDir, Mode: 0o755})
	for i := range 2 * count {
		_ = w.WriteHeader(&tar.Header{Name: fmt.Sprint("many/", i, strings.Repeat("m", i%100)), Mode: 0o644})
	}
	_ = w.Close()
	return out.Bytes()
}
