version: v2
modules:
  - path: proto
lint:
  use:
    - BASIC
  except:
    # Each service generates into a Go package of its own.
    - PACKAGE_SAME_GO_PACKAGE
breaking:
  use:
    - WIRE
