package release

import (
	"context"

	"github.com/twinboot/twinboot/images/bundle"
	"github.com/twinboot/twinboot/internal/build/release/option"
)

// Download is what an install over HTTP would take. `twinboot info --json` prints it, so fields are only ever added.
type Download struct {
	From  string `json:"from"`
	Fetch int64  `json:"fetch"`
	Reuse int64  `json:"reuse"`

	// plans has the plan for each payload that the old release has too.
	plans map[string]*bundle.Plan
}

// Predict says what a device that runs the release in From would download of the bundle at path.
func Predict(ctx context.Context, options option.Set, path string) (*Download, error) {
	old, err := openFullBundle(options.From, nil, options.Identity)
	if err != nil {
		return nil, err
	}
	defer old.close()
	next, err := openBundleFile(path, nil)
	if err != nil {
		return nil, err
	}
	defer next.close()
	if err := next.Unlock(options.Identity); err != nil {
		return nil, err
	}
	result, bases := &Download{From: old.Version, Fetch: next.Size(), plans: map[string]*bundle.Plan{}}, old.parts(ctx)
	for i, part := range next.Own.Parts(ctx, bundle.FileRanges(next.file)) {
		p := part.Payload()
		base := bases[p.Name]
		switch {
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
			result.Fetch += plan.Fetch - p.IndexSize - p.DataSize
			result.Reuse += plan.Reuse
			result.plans[p.Name] = plan
			if i == 0 {
				// The first payload's plan counts the head and the encryption's header too.
				result.Fetch -= int64(len(next.Raw)) + next.Encryption.Size()
			}
		}
	}
	return result, nil
}
