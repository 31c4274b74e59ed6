PREFIX ?= /usr/local
DESTDIR ?=
VERSION ?= $(shell packaging/version.sh)
VERSION_LDFLAGS = -X vhost-dedup/internal/base/version.release=$(VERSION)

.PHONY: install install-agent uninstall deb deb-agent

# sudo often has no Go on its path; then install what `make` has built.
built = $(if $(shell command -v $(GO)),build)

install: $(built)
	packaging/install.sh daemon '$(DESTDIR)' '$(PREFIX)'

install-agent: $(built)
	packaging/install.sh agent '$(DESTDIR)' '$(PREFIX)'

uninstall:
	packaging/install.sh remove '$(DESTDIR)' '$(PREFIX)'

deb: deb-agent
	VERSION=$(VERSION) packaging/deb.sh vhost-dedup bin dist

# For guests of another architecture: make deb-agent GOARCH=arm64.
deb-agent: build
	VERSION=$(VERSION) packaging/deb.sh vhost-dedup-agent bin dist
