// Package fit writes U-Boot's Flattened Image Trees: device trees whose nodes hold files, each with a hash.
package fit

import (
	"bytes"
	"crypto/sha256"

	"github.com/u-root/u-root/pkg/dt"
)

const hashNode = "hash-1"

var description = dt.PropertyString("description", "twinboot")

// Script returns a FIT for U-Boot's `source` command.
func Script(text string) ([]byte, error) {
	script := newImage("script", "script", []byte(text), description)
	// Every version of `source` takes a default image. Only later ones would look for a configuration.
	return marshal(dt.NewNode("images", dt.WithChildren(script), dt.WithProperty(dt.PropertyString("default", "script"))))
}

func newImage(name, kind string, content []byte, properties ...dt.Property) *dt.Node {
	sum := sha256.Sum256(content)
	hash := dt.NewNode(hashNode, dt.WithProperty(dt.PropertyString("algo", "sha256"), dt.Property{Name: "value", Value: sum[:]}))
	return dt.NewNode(name, dt.WithChildren(hash), dt.WithProperty(properties...), dt.WithProperty(
		dt.PropertyString("type", kind),
		dt.PropertyString("compression", "none"),
		dt.Property{Name: "data", Value: content},
	))
}

func marshal(children ...*dt.Node) ([]byte, error) {
	// U-Boot demands a time. Zero keeps builds reproducible.
	root := dt.NewNode("", dt.WithChildren(children...), dt.WithProperty(description, dt.PropertyU32("timestamp", 0)))
	tree := dt.FDT{Header: dt.Header{Magic: dt.Magic, Version: 17, LastCompVersion: 16}, RootNode: root}
	var out bytes.Buffer
	_, err := tree.Write(&out)
	return out.Bytes(), err
}
