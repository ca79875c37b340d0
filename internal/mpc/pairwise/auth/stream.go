package auth

import (
	"context"

	"github.com/quorate/quorate/internal/mpc/block"
)

// frameBlocks is the most that one frame of a stream holds: 128 KiB.
const frameBlocks = 8192

// A stream is a long message to or from one peer, cut into frames.
type stream []frame

// A frame is blocks, and the same memory as bytes with room for the step.
type frame struct {
	blocks []block.Block
	bytes  []byte
}

// at returns the stream from block i to the end of that frame.
func (s stream) at(i int) []block.Block { return s[i/frameBlocks].blocks[i%frameBlocks:] }

// A framePool holds frames that were received and read. The parties send as much
// as they receive, so reusing them leaves little for the garbage collector.
type framePool struct{ free []frame }

// get returns a frame of n blocks, with stale content.
func (f *framePool) get(n int) frame {
	if last := len(f.free) - 1; last >= 0 && n == frameBlocks {
		reused := f.free[last]
		f.free = f.free[:last]
		return reused
	}
	blocks := make([]block.Block, n+1)
	return frame{blocks[:n], block.Bytes(blocks)[:n*block.Size]}
}

// recycle keeps the full frames, but for any that had to be copied to align it.
func (f *framePool) recycle(streams []stream) {
	for _, s := range streams {
		for _, read := range s {
			if len(read.blocks) == frameBlocks && &block.Bytes(read.blocks)[0] == &read.bytes[0] {
				f.free = append(f.free, read)
			}
		}
	}
}

// newStreams returns a stream of n blocks for each peer.
func (p *party) newStreams(n int) []stream {
	streams := make([]stream, p.key.Parties)
	for _, j := range p.net.peers {
		for left := n; left > 0; left -= frameBlocks {
			streams[j] = append(streams[j], p.frames.get(min(left, frameBlocks)))
		}
	}
	return streams
}

// sendStreams gives each peer its stream.
func (p *party) sendStreams(ctx context.Context, step Step, streams []stream) error {
	for _, j := range p.net.peers {
		for _, f := range streams[j] {
			if err := p.net.mesh.Send(ctx, j, append(f.bytes, step...)); err != nil {
				return err
			}
		}
	}
	return nil
}

// receiveStreams returns a stream of n blocks from each peer.
func (p *party) receiveStreams(ctx context.Context, step Step, n int) ([]stream, error) {
	streams := make([]stream, p.key.Parties)
	for _, j := range p.net.peers {
		for left := n; left > 0; left -= frameBlocks {
			bytes, err := p.net.receive(ctx, j, step, min(left, frameBlocks)*block.Size)
			if err != nil {
				return nil, err
			}
			streams[j] = append(streams[j], frame{block.View(bytes), bytes})
		}
	}
	return streams, nil
}

func (s stream) wipe() {
	for _, f := range s {
		clear(f.blocks)
	}
}
