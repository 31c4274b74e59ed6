PREFIX ?= /usr/local
DESTDIR ?=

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
	packaging/deb.sh vhost-dedup bin dist

# For guests of another architecture: make deb-agent GOARCH=arm64.
deb-agent: build
	packaging/deb.sh vhost-dedup-agent bin dist
