version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - misspell
    - nilnesserr
    - nolintlint
    - unconvert
    - wastedassign
  settings:
    depguard:
      rules:
        product:
          # Test packages, whose names end in "test", may use what the product may not.
          files: ["!$test", "!**/*test/*.go", "!**/e2e/**"]
          deny:
            - pkg: math/rand
              desc: randomness comes from crypto/rand
            - pkg: testing
              desc: only tests import it
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    generated: lax
    rules:
      - path: internal/dev/vectors/
        linters: [depguard]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable:
    - gofmt
