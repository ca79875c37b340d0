package transport

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/quorate/quorate/internal/transport/rpc/coordpb"
	"github.com/quorate/quorate/internal/transport/rpc/linkpb"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// The recorded messages are those of WireVersion. If this fails, change the version.
func TestWireFixture(t *testing.T) {
	for name, want := range map[string]proto.Message{
		"sign-request": &nodepb.SignRequest{Step: &nodepb.SignRequest_Start_{Start: &nodepb.SignRequest_Start{
			Request: []byte("request"), With: []uint32{1, 255}, Message: []byte("message"),
		}}},
		"sign-read": &nodepb.SignResponse{Step: &nodepb.SignResponse_Read_{Read: &nodepb.SignResponse_Read{Offset: 1 << 32, Size: 7}}},
		"sign-signed": &nodepb.SignResponse{Step: &nodepb.SignResponse_Signed_{Signed: &nodepb.SignResponse_Signed{
			Signature: []byte("signature"), Signers: []uint32{2, 3},
		}}},
		"offer": &coordpb.ContributeRequest{Step: &coordpb.ContributeRequest_Offer_{Offer: &coordpb.ContributeRequest_Offer{
			Request: []byte("request"), Message: []byte("message"), Evidence: []byte("evidence"),
		}}},
		"frame": &coordpb.ContributeResponse{Step: &coordpb.ContributeResponse_Frame{Frame: []byte("frame")}},
		"piece": &linkpb.Piece{Session: []byte("session"), FrameSize: 300, Data: []byte("data")},
	} {
		recorded, err := os.ReadFile(filepath.Join("testdata", strings.ReplaceAll(WireVersion, "/", "-"), name+".binpb"))
		if err != nil {
			t.Fatal(err)
		}
		got := want.ProtoReflect().New().Interface()
		if err := decode(mem.BufferSlice{mem.SliceBuffer(recorded)}, got); err != nil || !proto.Equal(got, want) {
			t.Errorf("%s reads as %v, %v", name, got, err)
		}
	}
}

func TestBuffersAreWiped(t *testing.T) {
	b, err := codec{}.Marshal(&linkpb.Piece{Data: bytes.Repeat([]byte("secret"), 9000)})
	if err != nil {
		t.Fatal(err)
	}
	held := b[0].ReadOnlyData()
	if b.Free(); bytes.Contains(held, []byte("secret")) {
		t.Fatal("a freed buffer holds its message")
	}
}
