package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
)

// stdio is the file name that stands for standard input or output.
const stdio = "-"

// A messageMode says how FILE enters μ. Signer and verifier must agree on it.
type messageMode struct {
	context, preHash string
	mu               bool
}

func messageFlags(cmd *cobra.Command) *messageMode {
	m := new(messageMode)
	cmd.Flags().StringVar(&m.context, "context", "", "the FIPS 204 context, as `TEXT` of at most 255 bytes")
	cmd.Flags().StringVar(&m.preHash, "prehash", "", "use HashML-DSA with this `HASH`, such as SHA-512")
	cmd.Flags().BoolVar(&m.mu, "mu", false, "FILE is an external μ of 64 bytes (raw, hex or base64), not a message")
	cmd.MarkFlagsMutuallyExclusive("mu", "context")
	cmd.MarkFlagsMutuallyExclusive("mu", "prehash")
	choices(cmd, "prehash", mldsa.PreHashNames()...)
	return m
}

// job returns a job that still lacks its message or μ.
func (m *messageMode) job() (job request.Input, err error) {
	job = request.Input{Context: m.context, Message: request.Bytes(nil)}
	if m.preHash != "" {
		if job.PreHash, err = mldsa.PreHashByName(m.preHash); err != nil {
			return job, fault.Input(err)
		}
	}
	err = job.Check()
	job.Message = nil
	return job, err
}

// openMessage opens a file, or spools standard input.
func openMessage(cmd *cobra.Command, path string) (*request.Message, error) {
	if path == stdio {
		return request.Spool(request.Stoppable(cmd.Context(), cmd.InOrStdin()))
	}
	return request.OpenFile(path)
}

// readMu reads an external μ.
func readMu(path string, r io.Reader) (*[mldsa.MuSize]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, 16*mldsa.MuSize))
	if err != nil {
		return nil, textfile.Unreadable(path, err)
	}
	if data = textfile.Fixed(data, mldsa.MuSize); data == nil {
		return nil, fault.Input(fmt.Errorf("%s is no external μ, which is %d bytes; without --mu it is taken as a message", path, mldsa.MuSize))
	}
	return (*[mldsa.MuSize]byte)(data), nil
}
