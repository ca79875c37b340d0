# go.mod names the Go release, and "auto" fetches it where the installed one is older.
export GOTOOLCHAIN := auto
export CGO_ENABLED := 0

GO ?= go
LINT_VERSION := v2.15.0
LINT := .tools/golangci-lint-$(LINT_VERSION)/golangci-lint
FUZZTIME ?= 10s

.PHONY: build pkcs11 demo test test-clients test-race test-arm64 test-long test-install vet cross lint fuzz mutants simulate dist image timing performance generate clean

build:
	$(GO) build -trimpath -o bin/quorate ./cmd/quorate

# The PKCS #11 module, for Linux. Only this needs a C compiler.
pkcs11:
	$(MAKE) -C pkcs11

# Leaves demo/public.pem and demo/README.md.sig.
demo: build
	rm -rf demo
	bin/quorate demo --out demo README.md

# Tests of daemons wait much, so one more package runs than there are processors.
PACKAGES_AT_ONCE := $(shell expr $$(getconf _NPROCESSORS_ONLN) + 1)

test:
	$(GO) test -trimpath -vet=off -p $(PACKAGES_AT_ONCE) -timeout 14m ./...
	$(GO) test -trimpath -tags purego ./internal/base/shake ./internal/key/mldsa ./internal/mpc/block ./internal/mpc/pairwise/proof ./internal/mpc/majority/gf
	$(GO) test -trimpath -tags purego -run TestTheWireIsPinned ./internal/mpc/majority

# Other people's client libraries, in a module of their own so that users do not inherit them.
test-clients:
	$(GO) test -C internal/dev/clients -trimpath ./...

# These take longest under the race detector, and run code that quicker tests run too.
SLOW_UNDER_RACE := ^Test(WhichPassedReshares|PartiesThatWereShown|AMemberThatStartsItsOwn|CatchingUpAtStart|KeptRefreshesVoid|NoSignerHasAVeto|ACheaterGetsFreshRuns|TwoOf45|CheatingServer$$|SignsAtEverySize|AMixedGroupAsks)

# The race detector needs cgo, and so a C compiler.
test-race:
	CGO_ENABLED=1 $(GO) test -trimpath -race -vet=off -p $(PACKAGES_AT_ONCE) -timeout 20m -skip '$(SLOW_UNDER_RACE)' ./internal/service/... ./internal/transport/... ./internal/home/...

# Compares the arm64 kernels with their portable twins, under qemu-user.
test-arm64:
	GOOS=linux GOARCH=arm64 $(GO) test -trimpath -vet=off -exec 'qemu-aarch64 -cpu max' ./internal/mpc/block ./internal/mpc/majority/gf

test-long:
	QUORATE_LONG=1 $(GO) test -trimpath -timeout 2h ./...

simulate:
	QUORATE_LONG=1 $(GO) test -trimpath -overlay internal/dev/simulation/testdata/ideal.json -v -timeout 4h ./internal/dev/simulation

test-install:
	$(GO) test -trimpath -tags install -timeout 15m ./internal/dev/dist ./internal/dev/deploy

vet:
	$(GO) vet -trimpath ./...

cross:
	GOOS=linux GOARCH=arm64 $(GO) build -trimpath . ./cmd/...
	GOOS=darwin GOARCH=arm64 $(GO) build -trimpath . ./cmd/...
	GOOS=windows GOARCH=amd64 $(GO) build -trimpath . ./cmd/...

lint: $(LINT)
	GOFLAGS="$(GOFLAGS) -trimpath" $(LINT) run ./...

# The linter must be built by the Go release that it checks.
$(LINT):
	GOTOOLCHAIN=$$($(GO) env GOVERSION) GOBIN=$(abspath $(@D)) $(GO) install -trimpath \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

fuzz:
	@set -e; grep -rEo --include='*_test.go' '^func Fuzz\w+' . | while IFS=': ' read -r file _ name; do \
		$(GO) test -trimpath -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) "$$(dirname $$file)"; done

# Takes guards out one at a time, and requires a test to fail. ONLY=AREA or AREA/NAME picks some.
mutants:
	$(GO) run -trimpath ./internal/dev/mutants $(ONLY)

timing:
	QUORATE_TIMING=1 $(GO) test -trimpath -count=1 -p 1 -v -run Timing ./internal/protocol/coordinator ./internal/dev/timingtest

# Rewrites docs/performance.md. The row with network namespaces needs root.
performance:
	$(GO) run -trimpath ./internal/dev/perfpage

generate:
	$(GO) generate ./...

dist:
	$(GO) run -trimpath ./internal/dev/dist -out dist $(if $(VERSION),-version $(VERSION))

# Writes an OCI layout to dist/image, with no container engine.
image:
	$(GO) run -trimpath ./internal/dev/dist -image -out dist $(if $(VERSION),-version $(VERSION))

clean:
	rm -rf bin demo dist
