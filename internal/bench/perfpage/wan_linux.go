package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// A wan is a set of network namespaces, each with one TUN device. This process
// carries every IP packet between them after a delay, so TCP and TLS meet a
// real round trip, on kernels without netem too. The namespaces have no names
// and no way out, and they vanish with their processes.
type wan struct{ hosts []*host }

type host struct {
	addr  netip.Addr
	tun   *os.File
	calls chan func() // run on the thread that is inside the namespace
	queue chan packet
}

type packet struct {
	data []byte
	due  time.Time
}

const mtu = 1500

// newWAN needs the right to make namespaces, which root has.
func newWAN(n int, delay time.Duration) (*wan, error) {
	w := new(wan)
	for i := range n {
		// RFC 2544 sets this range aside for benchmarks.
		h := &host{addr: netip.AddrFrom4([4]byte{198, 18, 0, byte(i + 1)}), calls: make(chan func()), queue: make(chan packet, 1<<14)}
		w.hosts = append(w.hosts, h)
		go func() {
			runtime.LockOSThread() // for good: the thread ends with this goroutine
			for call := range h.calls {
				call()
			}
		}()
		if err := h.do(h.setUp); err != nil {
			w.close()
			return nil, fmt.Errorf("%w: %w", errNoNamespaces, err)
		}
	}
	for _, h := range w.hosts {
		go w.route(h, delay)
		go h.deliver()
	}
	return w, nil
}

func (h *host) do(call func() error) error {
	done := make(chan error)
	h.calls <- func() { done <- call() }
	return <-done
}

func (h *host) setUp() error {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return err
	}
	tun, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	ioctl := func(fd int, request uint, device string, set func(*unix.Ifreq)) {
		if err == nil {
			ifr, _ := unix.NewIfreq(device) // fails only for a long name
			set(ifr)
			err = unix.IoctlIfreq(fd, request, ifr)
		}
	}
	ioctl(tun, unix.TUNSETIFF, "wan", func(r *unix.Ifreq) { r.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI) })
	h.tun = os.NewFile(uintptr(tun), "wan")
	socket, socketErr := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if socketErr != nil {
		return errors.Join(err, socketErr)
	}
	up := func(r *unix.Ifreq) { r.SetUint16(unix.IFF_UP) }
	ioctl(socket, unix.SIOCSIFADDR, "wan", func(r *unix.Ifreq) { _ = r.SetInet4Addr(h.addr.AsSlice()) })
	ioctl(socket, unix.SIOCSIFNETMASK, "wan", func(r *unix.Ifreq) { _ = r.SetInet4Addr([]byte{255, 255, 255, 0}) })
	ioctl(socket, unix.SIOCSIFMTU, "wan", func(r *unix.Ifreq) { r.SetUint32(mtu) })
	ioctl(socket, unix.SIOCSIFTXQLEN, "wan", func(r *unix.Ifreq) { r.SetUint32(uint32(cap(h.queue))) })
	ioctl(socket, unix.SIOCSIFFLAGS, "wan", up)
	ioctl(socket, unix.SIOCSIFFLAGS, "lo", up)
	return errors.Join(err, unix.Close(socket))
}

// route queues each IPv4 packet from a host at its destination, or drops it.
func (w *wan) route(from *host, delay time.Duration) {
	buf := make([]byte, mtu)
	for {
		n, err := from.tun.Read(buf)
		if err != nil {
			return
		}
		if n < 20 || buf[0]>>4 != 4 {
			continue
		}
		to := netip.AddrFrom4([4]byte(buf[16:20]))
		if k := slices.IndexFunc(w.hosts, func(h *host) bool { return h.addr == to }); k >= 0 {
			select {
			case w.hosts[k].queue <- packet{slices.Clone(buf[:n]), time.Now().Add(delay)}:
			default:
			}
		}
	}
}

func (h *host) deliver() {
	for p := range h.queue {
		time.Sleep(time.Until(p.due))
		if _, err := h.tun.Write(p.data); errors.Is(err, os.ErrClosed) {
			return
		}
	}
}

func (w *wan) address(i int) netip.Addr { return w.hosts[i].addr }

// start starts cmd on host i. It dies with this process at the latest.
func (w *wan) start(i int, cmd *exec.Cmd) error {
	cmd.SysProcAttr = &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
	return w.hosts[i].do(cmd.Start)
}

func (w *wan) close() {
	for _, h := range w.hosts {
		close(h.calls)
		_ = h.tun.Close() // nil after a failed set-up
		select {
		case h.queue <- packet{}: // wakes deliver
		default:
		}
	}
}
