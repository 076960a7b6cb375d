package fstab

import (
	"strings"
	"testing"
)

// verdicts has a word for each line that is no comment. "?" follows an Optional that gets a warning.
func verdicts(table string, kind Disk) string {
	names := map[Verdict]string{
		Keep: "keep", Root: "root", Drop: "drop", Doubt: "doubt", Optional: "optional", Refuse: "refuse",
	}
	var words []string
	for _, line := range Judge([]byte(table), kind) {
		word := names[line.Verdict]
		if line.Verdict == Optional && line.Reason != "" {
			word += "?"
		}
		if line.Source != "" {
			words = append(words, word)
		}
	}
	return strings.Join(words, " ")
}

func TestVerdicts(t *testing.T) {
	for name, c := range map[string]struct {
		kind        Disk
		table, want string
	}{
		"Debian's installer": {NewDisk, "UUID=1 / ext4 rw;UUID=2 /boot/efi vfat rw;UUID=3 none swap sw;" +
			"/dev/sr0 /media/cdrom0 udf,iso9660 user,noauto", "root drop optional? keep"},
		"Raspberry Pi OS": {NewDisk, "proc /proc proc rw;PARTUUID=6c586e13-01 /boot/firmware vfat rw;" +
			"PARTUUID=6c586e13-02 / ext4 rw;PARTUUID=6C586E13-03 /home ext4 rw;PARTUUID=11111111-01 /srv ext4 rw",
			"keep drop root doubt optional?"},
		"Buildroot": {NewDisk,
			"/dev/root / ext2 rw,noauto;devpts /dev/pts devpts rw;tmpfs /run tmpfs rw", "root keep keep"},
		"RAUC": {NewDisk,
			"/dev/vda2 /grubenv auto rw;LABEL=boot /boot/ vfat rw;/dev/vda6 /data ext4 rw", "drop drop drop"},
		"nofail saves no slot": {NewDisk, "/dev/mmcblk0p3 /opt ext4 nofail", "doubt"},
		"a disk beside eMMC": {NewDisk, "/dev/mmcblk1p2 / ext4 rw;/dev/mmcblk1p3 none swap sw;" +
			"/dev/mmcblk0p1 /srv ext4 rw;/dev/sda1 /home ext4 rw", "root drop optional optional"},
		"either disk": {NewDisk,
			"UUID=1 / ext4 rw;/dev/sda1 /home ext4 rw;/dev/sda2 /srv ext4 nofail;/dev/sdb /opt xfs",
			"root refuse keep optional"},
		"subvolumes": {NewDisk, `UUID="1" / btrfs subvol=@;UUID=1 /home btrfs subvol=@home`, "root doubt"},
		"shares": {NewDisk, "nas:/a /srv nfs rw;//nas/b /mnt/b cifs rw;nas:/c /boot/c nfs rw;nas:/d /data nfs rw",
			"keep keep keep refuse"},
		"perhaps one on /data":                        {NewDisk, "LABEL=ssd /data ext4 rw", "doubt"},
		"the old /data of a device that has moved in": {MovedInDisk, "/dev/mmcblk0p3 /data ext4 rw", "doubt"},
		"a second disk on /data":                      {NewDisk, "/dev/sdb1 /data ext4 rw;/dev/sdb2 /data/more ext4 rw", "refuse optional"},
		"swap files": {NewDisk, "/swapfile none swap sw;/var/swap swap swap sw;/data/swap none swap sw;" +
			"/dev/zram0 none swap sw;/dev/sdb1 /big ext4 rw;/big/swap none swap sw;" +
			"/dev/vda3 /old ext4 rw;/old/swap none swap sw",
			"drop drop optional? keep optional optional doubt drop"},
		"twinboot's own": {NewDisk,
			"PARTLABEL=twinboot-boot /boot vfat ro;PARTLABEL=twinboot-b /mnt ext4 ro", "optional drop"},
		"binds":    {NewDisk, "/data/home /home none bind;/dev/shm /run/shm none bind", "keep keep"},
		"moved in": {MovedInDisk, "/dev/mmcblk0p2 / ext4 rw;/dev/mmcblk0p3 /home ext4 rw", "root optional?"},
		"adopted": {AdoptedDisk,
			"/dev/mmcblk0p1 /uboot vfat rw;/swap none swap sw;UUID=1 /srv ext4 rw", "keep drop optional"},
	} {
		table := strings.ReplaceAll(c.table, ";", "\n")
		for form, text := range map[string]string{
			"plain":   table,
			"Windows": "\ufeff" + strings.ReplaceAll(table+"\n", "\n", "\r\n"),
			"spaced":  "# /dev/sda1 / ext4\n\n" + strings.ReplaceAll("  "+table, " ", " \t"),
		} {
			if got := verdicts(text, c.kind); got != c.want {
				t.Errorf("%s, %s:\n got %s\nwant %s", name, form, got, c.want)
			}
			// The build inspects the table that it has written, and must find nothing more to do.
			fitted := Rewrite(Judge([]byte(text), c.kind), true)
			left := strings.NewReplacer("keep", "", "refuse", "", " ", "").Replace(verdicts(string(fitted), c.kind))
			if left != "" {
				t.Errorf("%s, %s: the result still has %s:\n%s", name, form, left, fitted)
			}
		}
	}
}

func TestAddedOptions(t *testing.T) {
	const waits = "nofail,x-systemd.before=local-fs.target"
	for _, c := range []struct {
		line, want string
		hasSystemd bool
	}{
		{"LABEL=a\t/a  ext4\tro 0 2\n", "LABEL=a\t/a  ext4\tro," + waits + " 0 2\n", true},
		{"LABEL=a /a ext4 ro\r\n", "LABEL=a /a ext4 ro,nofail\r\n", false},
		{"LABEL=a /a ext4", "LABEL=a /a ext4 nofail", false},
		{"LABEL=a /a\n", "LABEL=a /a auto nofail\n", false},
		{"UUID=1 none swap x-systemd.device-timeout=5", "UUID=1 none swap x-systemd.device-timeout=5,nofail", true},
	} {
		if got := string(Rewrite(Judge([]byte(c.line), NewDisk), c.hasSystemd)); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestAMountOnAPersistentPathIsNotPassedOverInSilence(t *testing.T) {
	lines := Judge([]byte("/dev/sdb1 /srv ext4\n/data/home /home none bind\n/dev/sdb2 /srv/b ext4\n"), NewDisk)
	DoubtCovered(lines, []string{"/home", "/srv"})
	for i, want := range []Verdict{Doubt, Doubt, Optional} {
		if lines[i].Verdict != want {
			t.Errorf("got %+v", lines[i])
		}
	}
}
