package twinboot

import (
	"context"

	"github.com/twinboot/twinboot/images/bundle"
)

// download is what an install over HTTP would take.
type download struct {
	From  string `json:"from"`
	Fetch int64  `json:"fetch"`
	Reuse int64  `json:"reuse"`
}

// predict says what a device that has the bundle at from would download.
func predict(ctx context.Context, from, to, identity string) (*download, error) {
	old, err := openFullBundle(from, nil, identity)
	if err != nil {
		return nil, err
	}
	defer old.file.Close()
	next, err := openBundleFile(to, nil)
	if err != nil {
		return nil, err
	}
	defer next.file.Close()
	if err := next.Unlock(identity); err != nil {
		return nil, err
	}
	result, bases := &download{From: old.Version, Fetch: next.Size()}, old.parts(ctx)
	for i, part := range next.Own.Parts(ctx, bundle.FileRanges(next.file)) {
		switch p, base := part.Payload(), bases[part.Payload().Name]; {
		case p.Base != nil && (base == nil || p.To == nil && base.Payload().Hash != p.Base.Hash):
			return nil, wrongBase(p, old)
		case p.Base != nil:
			if err := part.ReadIndex(); err != nil {
				return nil, err
			}
			result.Reuse += part.FromBase()
		case base != nil && !p.To.IsStream():
			plan, err := part.Predict(ctx, next.file, base)
			if err != nil {
				return nil, err
			}
			if result.Fetch, result.Reuse = result.Fetch+plan.Fetch-p.IndexSize-p.DataSize, result.Reuse+plan.Reuse; i == 0 {
				result.Fetch -= int64(len(next.Raw)) + next.Encryption.Size() // The first plan counts these too.
			}
		}
	}
	return result, nil
}
