package majority

import "encoding/binary"

// A Kind says what a frame is for.
type Kind uint8

// The kinds of frame.
const (
	KindHello    Kind = iota + 1 // keys and a nonce
	KindAgree                    // the hash of something that both ends must hold alike
	KindExchange                 // a caller's message
	KindPiece                    // Reshare
	KindHolding                  // the first flight of Toss
	KindOpen                     // shares, and the hash of others
	KindPoints                   // Shamir shares
)

// A frame is a payload, the number of its flight on its channel, and its kind.
// The receiver knows all three but for the payload's content.
const trailerSize = 4 + 1

// KindOf returns the kind that a frame claims to be of.
func KindOf(frame []byte) Kind {
	if len(frame) < trailerSize {
		return 0
	}
	return Kind(frame[len(frame)-1])
}

// payloadOf joins parts, and leaves a word of room for the trailer and for what a mesh appends.
func payloadOf(parts ...[]byte) []byte {
	size := 8
	for _, part := range parts {
		size += len(part)
	}
	payload := make([]byte, 0, size)
	for _, part := range parts {
		payload = append(payload, part...)
	}
	return payload
}

func appendTrailer(payload []byte, flight uint64, kind Kind) []byte {
	return append(binary.BigEndian.AppendUint32(payload, uint32(flight)), byte(kind))
}

// parseFrame returns the payload of frame, if that is the frame expected.
func parseFrame(frame []byte, flight uint64, kind Kind, size int) (payload []byte, ok bool) {
	if len(frame) != size+trailerSize || KindOf(frame) != kind || binary.BigEndian.Uint32(frame[size:]) != uint32(flight) {
		return nil, false
	}
	return frame[:size:size], true
}
