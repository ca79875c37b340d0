package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"

	"github.com/quorate/quorate/internal/base/fault"
)

// maxSocketPath is what every Unix has room for.
const maxSocketPath = 103

// Listen makes the socket, which at no moment allows more than mode. It takes
// the place of a socket that a dead agent left, and of nothing else.
func Listen(path string, mode fs.FileMode) (net.Listener, error) {
	if path == "" || len(path) > maxSocketPath || path[0] == '@' {
		return nil, fault.Input(fmt.Errorf("the socket needs a path of 1 to %d bytes that does not begin with @; choose another", maxSocketPath))
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fault.Input(fmt.Errorf("%s exists, and is no socket; choose another path", path))
		}
		conn, err := net.Dial("unix", path)
		if err == nil {
			_ = conn.Close()
		}
		if !errors.Is(err, syscall.ECONNREFUSED) {
			return nil, fault.Refused(fmt.Errorf("%s is in use; stop the program that serves it, or choose another path", path))
		}
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	restore := ownerOnly()
	listener, err := net.Listen("unix", path)
	restore()
	if err != nil {
		return nil, fault.Input(fmt.Errorf("%w; the socket's directory must exist and be writable", err))
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}
