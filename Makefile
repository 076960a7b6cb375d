# `make demo` shows twinboot, `make build` builds it, and `make test` checks it.

ARCHES  := amd64 arm64 arm riscv64
# BOARD=allwinner has the demo boot that family's image.
BOARD   ?=
ARCH    ?= $(or $(patsubst $(BOARD):%,%,$(filter $(BOARD):%,allwinner:arm uefi:amd64 uefi-secure:amd64 sealed:amd64)),arm64)
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null)
# DEPS=no keeps make from installing packages, and V=1 shows its commands.
DEPS    ?= yes

PREFIX     ?= /usr/local
MAINTAINER ?= twinboot <twinboot@example.invalid>
CUTS       ?= 200
SEED       ?= 1
TEARS      ?= 32
MODEL_SEEDS ?= 30
FUZZTIME   ?= 1m

LINT_VERSION := v2.15.0
LINT         := build/tools/golangci-lint-$(LINT_VERSION)
SBOM_TOOL    := github.com/CycloneDX/cyclonedx-gomod/cmd/cyclonedx-gomod@v1.10.0
APIDIFF      := golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f

export CGO_ENABLED := 0
# With one set of flags, the linter, the tests and the builds share what is compiled.
export GOFLAGS += -trimpath -buildvcs=false
export PATH := $(CURDIR)/build/tools:$(PATH):/usr/sbin:/sbin
GO       := "$(CURDIR)/build/tools/go"
INFO     := -X github.com/twinboot/twinboot/internal/base/version
GO_BUILD := $(GO) build -ldflags '-s -w $(INFO).build=$(VERSION) $(if $(SOURCE_DATE_EPOCH),$(INFO).seconds=$(SOURCE_DATE_EPOCH))'
SLOW     := -e /tests/vm -e /tests/promises

$(V).SILENT:
.PHONY: build host bin/demo bin/pack install dist demo demo-shell deps check test lint test-unit cover test-vm test-long test-kernels test-promises test-ci soak soak-replay fuzz bench clean

build: host $(ARCHES:%=device-%) $(ARCHES:%=bin/%/rescue)

host: | build/tools/go
	echo "building twinboot and twinctl"
	$(GO_BUILD) -o bin/ ./cmds/twinboot ./cmds/twinctl

# That takes an eighth off init, which every boot loads and unpacks, and which computes little.
NO_INLINING := -gcflags all=-l
device-%: | build/tools/go
	echo "building init and twinctl for $*"
	GOOS=linux GOARCH=$* $(GO_BUILD) $(NO_INLINING) -o bin/$*/ ./cmds/init
	GOOS=linux GOARCH=$* $(GO_BUILD) -o bin/$*/ ./cmds/twinctl ./cmds/unlock ./cmds/visitor

bin/%/rescue: cmds/rescue/go.mod cmds/rescue/go.sum | build/tools/go
	mkdir -p $(@D)
	cd cmds/rescue && commands=$$($(GO) list tool | grep /cmds/core/) && makebb=$$($(GO) tool -n makebb) && \
		echo "$$commands" | sed 's|.*/||' >../../$@.commands && \
		GOOS=linux GOARCH=$* "$$makebb" -go-build-tags goshliner -o ../../$@ $$commands

bin/arm/rescue: build/arm-v$(or $(GOARM),7)
build/arm-v%:
	mkdir -p build && rm -f build/arm-v* && touch $@

bin/pack: | build/tools/go
	$(GO_BUILD) -o $@ ./cmds/internal/pack

install: build bin/pack
	bin/pack -install "$(DESTDIR)$(patsubst ~/%,$(HOME)/%,$(PREFIX))" $(ARCHES)

dist: build bin/pack
	rm -rf dist
	GOBIN="$(CURDIR)/build/tools" $(GO) install $(SBOM_TOOL)
	bin/pack -dist dist -maintainer "$(MAINTAINER)" $(ARCHES)

bin/demo: | build/tools/go
	$(GO_BUILD) -o $@ ./images/demo

demo: deps-demo host device-$(ARCH) bin/demo
	bin/demo -arch $(ARCH) -board "$(BOARD)"

demo-shell: deps-demo host device-$(ARCH) bin/demo
	bin/demo -arch $(ARCH) -board "$(BOARD)" -shell

deps: deps-test

deps-%:
	@[ "$(DEPS)" = no ] || scripts/deps.sh $*

# The quick one, for each change.
check: deps-unit $(LINT)
	$(LINT) run ./...
	$(GO) test -short $$($(GO) list ./... | grep -v $(SLOW))

test: deps
	$(MAKE) lint test-unit
	$(MAKE) test-vm

lint: deps $(LINT)
	$(LINT) run ./...
	shellcheck scripts/*.sh $$(find packaging -name '*.sh') tests/bench/*.sh .ci/run
	for arch in $(ARCHES); do GOARCH=$$arch $(GO) build ./... || exit; done

test-unit: deps-unit | build/tools/go
	$(GO) test $$($(GO) list ./... | grep -v $(SLOW))

# test-unit's coverage, with the scripts'. `go tool cover -html build/cover.out` shows the lines.
# The table is printed even if a test fails.
cover: deps-unit | build/tools/go
	rm -f build/cover.out
	$(GO) test -timeout 1h -coverpkg ./... -coverprofile build/cover.out $$($(GO) list ./... | grep -v $(SLOW)); \
		status=$$?; $(GO) run ./internal/testing/testkit/coverage build/cover.out && exit $$status

# What CI adds to `make test`. Both need the git history.
test-ci: test-promises
	$(MAKE) test-vm TIERS=ci

test-promises: host
	GOBIN="$(CURDIR)/build/tools" $(GO) install $(APIDIFF)
	$(GO) test -count=1 -v ./tests/promises

# Each scenario declares its tier: see tests/vm/tiers_test.go. RUN=TestName runs one, whatever its tier.
# Many wait on timers, so more run at once than there are cores.
test-vm: TIERS = default
# Whether a host has KVM must not change what the scenarios show.
test-vm test-long test-bullseye test-trixie: export TWINBOOT_KVM ?= no
test-long: TIERS = ci,long
test-bullseye test-trixie: TIERS = kernels
test-bullseye test-trixie: VM_FLAGS = -suite $(@:test-%=%)
soak: TIERS = soak
soak: VM_FLAGS = -cuts $(CUTS) -model-seeds $(MODEL_SEEDS) -seed $(SEED)
test-kernels: test-bullseye test-trixie
test-long $(if $(RUN),test-vm): bin/amd64/rescue
test-vm test-long test-bullseye test-trixie soak: deps host $(ARCHES:%=device-%) bin/arm64/rescue bin/demo
	GOARCH=arm64 $(GO_BUILD) -o bin/arm64/ ./tests/vm/probe ./update/client/example
	$(GO) test -count=1 -timeout 4h -parallel $$(($$(nproc) + 1)) -v ./tests/vm $(if $(RUN),-run '$(RUN)',-tiers $(TIERS)) $(VM_FLAGS)

soak: soak-replay
soak-replay: | build/tools/go
	$(GO) test -count=1 -timeout 4h -v ./update -tears $(TEARS) -wear-stride 1 -worn-cut-stride 1

fuzz: deps-unit | build/tools/go
	grep -rH --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | sort | while IFS=': ' read -r file _ name; do \
		echo "$${file%/*} $$name"; \
		$(GO) test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 2s "$${file%/*}" || exit; \
	done

# BENCH=Boot picks one. They need root, for loop devices and mmdebstrap.
BENCH ?= .
bench: deps-bench host device-amd64 device-arm
	$(GO) test -count=1 -timeout 2h -run '^$$' -bench '$(BENCH)' -benchtime 1x ./tests/bench

clean:
	rm -rf bin build dist

build/tools/go:
	@scripts/go.sh $@

$(LINT): | build/tools/go
	GOBIN="$(CURDIR)/build/tools" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv build/tools/golangci-lint $@
