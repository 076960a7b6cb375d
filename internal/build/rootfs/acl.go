package rootfs

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/twinboot/twinboot/internal/format/accounts"
	"github.com/twinboot/twinboot/internal/format/ext4"
)

// resolveACLs gives the names in them the ids that the root's own accounts have.
func (t *Tree) resolveACLs() error {
	ids := map[string]string{}
	for kind, name := range map[string]string{"u": accounts.Users, "g": accounts.Groups} {
		content, _ := t.ReadFile(name)
		for line := range strings.Lines(string(content)) {
			if fields := strings.Split(line, ":"); len(fields) > 2 {
				ids[kind+fields[0]] = fields[2]
			}
		}
	}
	for f, texts := range t.acls {
		for name, text := range texts {
			acl, err := parseACL(text, ids)
			if err != nil {
				return err
			}
			// Three entries say no more than the mode does.
			if name == ext4.DefaultACL || len(acl) > 4+3*8 {
				t.setAttribute(f, "", name, string(acl))
			}
		}
	}
	return nil
}

// RemoveACLs reports whether the file had any.
func (t *Tree) RemoveACLs(name string) bool {
	f := t.lstat(name)
	if f == nil {
		return false
	}
	count := len(f.Attributes)
	delete(f.Attributes, ext4.AccessACL)
	delete(f.Attributes, ext4.DefaultACL)
	return len(f.Attributes) < count
}

// parseACL turns text like "user::rw-,user:joe:r--" into the attribute's value.
func parseACL(text string, ids map[string]string) ([]byte, error) {
	type entry struct {
		Tag, Rights uint16
		ID          uint32
	}
	var entries []entry
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		line, _, _ = strings.Cut(line, "#")
		fields := strings.Split(strings.TrimSpace(line), ":")
		e := entry{Tag: map[string]uint16{"user": 0x01, "group": 0x04, "mask": 0x10, "other": 0x20}[fields[0]], ID: math.MaxUint32}
		if e.Tag == 0 || len(fields) < 3 || strings.Trim(fields[2], "rwx-") != "" || e.Tag >= 0x10 && fields[1] != "" {
			return nil, fmt.Errorf("the ACL %.100q is malformed", text)
		}
		for bit, letter := range "xwr" {
			if strings.ContainsRune(fields[2], letter) {
				e.Rights |= 1 << bit
			}
		}
		if fields[1] != "" {
			// Some archivers add the id as a fourth field.
			id, err := strconv.ParseUint(cmp.Or(strings.Join(fields[3:], ""), ids[fields[0][:1]+fields[1]], fields[1]), 10, 32)
			if err != nil {
				return nil, fmt.Errorf("an ACL names the %s %q, whom the root does not know: archive it with `tar --xattrs --xattrs-include='*'`", fields[0], fields[1])
			}
			e.Tag, e.ID = e.Tag<<1, uint32(id)
		}
		entries = append(entries, e)
	}
	slices.SortFunc(entries, func(a, b entry) int { return cmp.Or(cmp.Compare(a.Tag, b.Tag), cmp.Compare(a.ID, b.ID)) })
	return binary.Append([]byte{2, 0, 0, 0}, binary.LittleEndian, entries)
}
