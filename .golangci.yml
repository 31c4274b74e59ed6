version: "2"

run:
  build-tags: [long, lockprofile]
  timeout: 10m

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilerr
    - nolintlint
    - predeclared
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    # The layers of docs/internals/architecture.md.
    depguard:
      rules:
        product-imports-no-rig:
          files: ["!$test", "!**/testkit/**", "!**/vmtests/**", "!**/tools/**"]
          deny:
            - { pkg: vhost-dedup/internal/testkit, desc: it is a test rig }
            - { pkg: vhost-dedup/dedup/internal/testkit, desc: it is a test rig }
            - { pkg: vhost-dedup/vmtests, desc: it is a test rig }
            - { pkg: vhost-dedup/tools, desc: it is a tool }
        base-imports-nothing-of-ours:
          files: ["**/internal/base/*/*.go", "!$test"]
          deny:
            - { pkg: vhost-dedup/, desc: the base stands on nothing of ours }
        libraries-stand-on-the-base:
          files: ["${config-path}/{dedup,cache,virtio,vhostuser}/**", "!$test", "!**/testkit/**"]
          list-mode: lax
          allow: [vhost-dedup/internal/base/]
          deny:
            - { pkg: vhost-dedup/internal/, desc: a library uses only the base }
        daemon-knows-no-command-line:
          files: ["**/internal/daemon/**", "!$test"]
          deny:
            - { pkg: vhost-dedup/internal/cli, desc: it belongs to the commands }
        store-knows-no-pool:
          files: ["**/internal/store/**", "!$test"]
          list-mode: lax
          allow: [vhost-dedup/internal/base/, vhost-dedup/internal/store/]
          deny:
            - { pkg: vhost-dedup/, desc: the store uses only the base }
        nbd-knows-no-pool:
          files: ["**/internal/nbd/**", "!$test"]
          list-mode: lax
          allow: [vhost-dedup/internal/base/]
          deny:
            - { pkg: vhost-dedup/, desc: the protocol uses only the base }
        parts-of-the-pool-stand-alone:
          files: ["**/dedup/internal/{core,diskio,journal,intentlog,pager,index,maps}/*.go", "!$test"]
          list-mode: lax
          allow: [vhost-dedup/dedup/internal/core, vhost-dedup/dedup/internal/diskio, vhost-dedup/dedup/internal/pager]
          deny:
            - { pkg: vhost-dedup/dedup, desc: "this part knows only the vocabulary, the disk and the pager" }
        stored-bytes-have-one-owner:
          files: ["${config-path}/dedup/**", "!$test", "!**/blockstore/*.go"]
          deny:
            - { pkg: vhost-dedup/dedup/internal/codec, desc: only blockstore decodes a block }
            - { pkg: vhost-dedup/dedup/internal/fingerprint, desc: only blockstore hashes a block }
            - { pkg: vhost-dedup/dedup/internal/hostcache, desc: only blockstore reads the host cache }
        metadata-knows-no-data:
          files: ["**/dedup/internal/{background,budget,catalog,ledger,quota,volume}/*.go", "!$test"]
          deny:
            - { pkg: vhost-dedup/dedup/internal/blockstore, desc: this part reads and writes no block }
        jobs-open-no-file:
          files: ["**/dedup/internal/{bulk,compact,fill,relocate,scrub,volume}/*.go", "!$test"]
          deny:
            - { pkg: vhost-dedup/dedup/internal/files, desc: go through blockstore or ledger }
            - { pkg: vhost-dedup/dedup/internal/diskio, desc: go through blockstore or ledger }
        only-the-front-knows-the-jobs:
          files: ["**/dedup/internal/**", "!$test"]
          deny:
            - { pkg: vhost-dedup/dedup/internal/compact, desc: only dedup starts it }
            - { pkg: vhost-dedup/dedup/internal/fill, desc: only dedup starts it }
            - { pkg: vhost-dedup/dedup/internal/relocate, desc: only dedup starts it }
            - { pkg: vhost-dedup/dedup/internal/scrub, desc: only dedup starts it }
        only-the-transport-knows-virtio:
          files: ["**/internal/daemon/{advice,attach,backup,migration}/**", "!$test"]
          deny:
            - { pkg: vhost-dedup/cache, desc: it belongs to the transport }
            - { pkg: vhost-dedup/internal/daemon/vhostblk, desc: it is the transport }
            - { pkg: vhost-dedup/internal/daemon/nbdexport, desc: it is a transport }
            - { pkg: vhost-dedup/internal/nbd, desc: it belongs to the transport }
            - { pkg: vhost-dedup/vhostuser, desc: it belongs to the transport }
            - { pkg: vhost-dedup/virtio, desc: it belongs to the transport }
            - { pkg: vhost-dedup/internal/control, desc: the daemon translates for it }
        attach-and-transports-know-no-backup:
          files: ["**/internal/daemon/{advice,attach,nbdexport,vhostblk}/**", "!$test"]
          deny:
            - { pkg: vhost-dedup/internal/daemon/backup, desc: it stands on attach }
            - { pkg: vhost-dedup/internal/daemon/migration, desc: it stands on attach }
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
          arguments: [{ allowTypesBefore: "*testing.T,testing.TB" }]
        - name: error-return
        - name: error-strings
        - name: exported
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: unreachable-code
        - name: var-naming
  exclusions:
    presets:
      - std-error-handling # Close, Remove and printing
    rules:
      - { linters: [staticcheck], text: "SA1019.*It exists only for the daemon" }

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [vhost-dedup]
