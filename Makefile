GO ?= go
export GO

# ARGS goes to the demo and the benchmarks: make bench-thesis ARGS='--size 1G'.
ARGS ?=
# FUZZTIME is how long `make fuzz` spends on each target.
FUZZTIME ?= 30s

.PHONY: build test test-long lint fuzz demo bench bench-backup bench-fleet bench-thesis clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-s -w $(VERSION_LDFLAGS)' -o bin/ ./cmd/...

test:
	@scripts/setup.sh test
	$(GO) build ./...
	@$(MAKE) --no-print-directory lint
	scripts/test.sh -race -timeout 30m ./...

test-long:
	@scripts/setup.sh test-long
	scripts/test.sh -tags long -timeout 4h ./...

lint:
	$(GO) vet ./...
	$(GO) vet -tags long,lockprofile ./...
	scripts/lint.sh ./...

fuzz:
	scripts/fuzz.sh $(FUZZTIME)

demo:
	@scripts/setup.sh demo
	@$(GO) run ./tools/demo $(ARGS)

bench:
	@scripts/setup.sh bench
	$(GO) run ./tools/bench $(ARGS)

bench-backup:
	@scripts/setup.sh bench-backup
	$(GO) run ./tools/backup $(ARGS)

bench-fleet:
	@scripts/setup.sh bench-fleet
	$(GO) run ./tools/fleet $(ARGS)

bench-thesis:
	@scripts/setup.sh bench-thesis
	$(GO) run ./tools/thesis $(ARGS)

clean:
	rm -rf bin dist results

include packaging/packaging.mk
