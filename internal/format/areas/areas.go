// Package areas is the map of the state partition. Released programs and boot scripts have these
// places built in, so none may ever move. docs/boot-contract.md says what each holds.
package areas

import "github.com/twinboot/twinboot/internal/storage/blockdev"

// PartitionSize is the size of the state partition.
const PartitionSize = 1 << 20

// Sector is the largest sector that a disk may have. No two areas share one, so a torn write harms only its own area.
const Sector = 4096

// Area is one place on the state partition.
type Area int

// The areas, in the order of their offsets.
const (
	FirstState Area = iota
	FirstProvisioned
	FactoryNote
	Gate
	MachineID
	NewData
	FirstAction
	FirstStandbyState
	FirstReports
	FirstFailingUnits
	LockedData
	ResetFiles
	FirstComponents
	SecondState
	AuditLog
	Hint
	StandbyOnce
	SecondStandbyState
	SecondAction
	SecondReports
	SecondFailingUnits
	Once
	SecondProvisioned
	StandbyHint
	SecondComponents
	count
)

// Two copies of one thing lie far apart, so that one worn eraseblock does not take both.
var table = [count]struct{ offset, size int64 }{
	FirstState:         {0x00000, 0x4000},
	FirstProvisioned:   {0x08000, 0x7000},
	FactoryNote:        {0x10000, Sector},
	Gate:               {0x11000, Sector},
	MachineID:          {0x12000, Sector},
	NewData:            {0x13000, Sector},
	FirstAction:        {0x14000, 0x4000},
	FirstStandbyState:  {0x18000, 0x4000},
	FirstReports:       {0x1c000, Sector},
	FirstFailingUnits:  {0x1d000, Sector},
	LockedData:         {0x1e000, Sector},
	ResetFiles:         {0x20000, 0x50000},
	FirstComponents:    {0x70000, 0x10000},
	SecondState:        {0x80000, 0x4000},
	AuditLog:           {0x88000, 0x38000},
	Hint:               {0xc0000, Sector},
	StandbyOnce:        {0xc8000, Sector},
	SecondStandbyState: {0xd0000, 0x4000},
	SecondAction:       {0xd4000, 0x4000},
	SecondReports:      {0xd8000, Sector},
	SecondFailingUnits: {0xd9000, Sector},
	Once:               {0xe0000, Sector},
	SecondProvisioned:  {0xe1000, 0x7000},
	StandbyHint:        {0xe8000, Sector},
	SecondComponents:   {0xf0000, 0x10000},
}

// Offset is where the area starts, in bytes.
func (a Area) Offset() int64 { return table[a].offset }

// Size is the area's length in bytes.
func (a Area) Size() int64 { return table[a].size }

// On returns the area's part of a state partition.
func (a Area) On(partition blockdev.Device) blockdev.Device {
	return blockdev.Window(partition, a.Offset(), a.Size())
}
