# Run `buf generate` here after changing a file under proto/. It needs
# protoc-gen-go and protoc-gen-go-grpc on PATH, and no network.
version: v2
plugins:
  - local: protoc-gen-go
    out: .
    opt: module=github.com/quorate/quorate
  - local: protoc-gen-go-grpc
    out: .
    opt: module=github.com/quorate/quorate
