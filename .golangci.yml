version: "2"
linters:
  default: standard
  enable: [errorlint, misspell, nilerr, revive, unconvert]
  exclusions:
    # Closing a file that was only read cannot lose anything.
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
issues:
  max-same-issues: 0
  max-issues-per-linter: 0
