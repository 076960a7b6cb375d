// Package devmapper sets up a device-mapper device with one target, by ioctl.
package devmapper

import (
	"encoding/binary"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ControlPath appears when dm-mod is loaded.
const ControlPath = "/dev/mapper/control"

// Device is a mapping, by name.
type Device struct {
	Control *os.File
	Name    string
	// IsWritable counts for Create.
	IsWritable bool
}

// request is the kernel's struct dm_ioctl, with one target and its text.
type request struct {
	unix.DmIoctl
	target unix.DmTargetSpec
	text   [1024]byte
}

func (d Device) call(command uintptr, what string, r *request) error {
	r.Version = [3]uint32{unix.DM_VERSION_MAJOR}
	r.Data_size, r.Data_start = uint32(binary.Size(r)), unix.SizeofDmIoctl
	copy(r.Name[:], d.Name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, d.Control.Fd(), command, uintptr(unsafe.Pointer(r))); errno != 0 {
		return fmt.Errorf("device mapper: %s: %w", what, errno)
	}
	return nil
}

// Create maps size bytes to a target, and returns the new device's node.
func (d Device) Create(size int64, target, parameters string) (node string, err error) {
	var created, table request
	if err := d.call(unix.DM_DEV_CREATE, "create", &created); err != nil {
		return "", err
	}
	// A table may hold a key, which this flag has the kernel wipe from its buffers.
	table.Flags, table.Target_count, table.target.Length = unix.DM_SECURE_DATA_FLAG, 1, uint64(size/512)
	if !d.IsWritable {
		table.Flags |= unix.DM_READONLY_FLAG
	}
	copy(table.target.Target_type[:], target)
	copy(table.text[:len(table.text)-1], parameters)
	if err := d.call(unix.DM_TABLE_LOAD, "load a "+target+" table", &table); err != nil {
		return "", err
	}
	// Without the suspend flag, this command resumes.
	return fmt.Sprintf("/dev/dm-%d", unix.Minor(created.Dev)), d.call(unix.DM_DEV_SUSPEND, "resume", new(request))
}

// Status returns the target's status line.
func (d Device) Status() (string, error) { return d.describe(0) }

// Table returns the target's parameters.
func (d Device) Table() (string, error) {
	return d.describe(unix.DM_STATUS_TABLE_FLAG | unix.DM_SECURE_DATA_FLAG)
}

func (d Device) describe(flags uint32) (string, error) {
	var r request
	r.Flags = flags
	err := d.call(unix.DM_TABLE_STATUS, "status", &r)
	return unix.ByteSliceToString(r.text[:]), err
}

// Remove removes the mapping.
func (d Device) Remove() error { return d.call(unix.DM_DEV_REMOVE, "remove", new(request)) }
