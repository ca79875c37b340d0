package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/mldsa"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/keyfile"
)

const maxPrivateKeyFile = 1 << 20

// readPrivate reads the key of --import from a file, or from standard input, so that
// no plain copy need be on a disk. params is that of a bare seed, or nil.
func readPrivate(cmd *cobra.Command, path string, params *mldsa.Params) (*mldsa.PrivateKey, error) {
	var data []byte
	var err error
	if path == stdio {
		path, data = "standard input", make([]byte, maxPrivateKeyFile)
		n, readErr := io.ReadFull(request.Stoppable(cmd.Context(), cmd.InOrStdin()), data)
		if data = data[:n]; readErr == nil {
			err = fault.Input(fmt.Errorf("standard input has %d bytes or more, which is no key", maxPrivateKeyFile))
		} else if readErr != io.EOF && readErr != io.ErrUnexpectedEOF {
			err = textfile.Unreadable(path, readErr)
		}
	} else {
		data, err = textfile.ReadRaw(path, maxPrivateKeyFile)
	}
	defer clear(data)
	if err != nil {
		return nil, err
	}
	key, err := keyfile.ParsePrivate(data, params)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot use %s as a private key: %w", path, err))
	}
	return key, nil
}
