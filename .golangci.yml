version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocritic
    - intrange
    - lll
    - misspell
    - nilnesserr
    - nolintlint
    - predeclared
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    lll:
      line-length: 120
      tab-width: 4
    errcheck:
      exclude-functions: # Cleaning up after the result is known.
        - os.Remove
        - (*os.File).Close
        - (io.Closer).Close
        - (*github.com/gofrs/flock.Flock).Close
        - (*github.com/bdso-project/bdso/node/client.Client).Close
        - (*github.com/bdso-project/bdso/node/store.Store).Close
        - (github.com/libp2p/go-libp2p/core/host.Host).Close
formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/bdso-project/bdso
issues:
  max-same-issues: 0
