package audit

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/quorate/quorate/internal/base/boltfile"
)

const (
	// lease is how long a writer keeps the file. Closing it lets other
	// processes in, and unmaps the pages written so far, which keeps memory
	// flat however long the log grows.
	lease = 250 * time.Millisecond

	// maxQueued bounds the entries that wait for a slow disk.
	maxQueued = 4096
)

var (
	errClosed  = errors.New("it is closed")
	errBacklog = errors.New("the disk is not keeping up")
)

// Log appends to one party's audit log. It is safe for concurrent use.
type Log struct {
	path string

	mu      sync.Mutex
	pending *batch
	refused refusals
	closed  bool
	lastErr error

	urgent  chan struct{} // someone waits for the pending batch
	lazy    chan struct{} // the pending batch is not empty
	queries chan func()
	changed chan struct{}
	nodes   sync.Map // of the tree, by their index in tlog
	stop    chan struct{}
	stopped chan struct{}

	// The writer goroutine owns these.
	file    *boltfile.File
	head    Head
	commits int
	crowded bool // the last batch held more than one request's entries
	queried int  // commits, at the last query
	lost    int  // entries whose writes have failed since the last commit
}

// batch is the entries that share one sync.
type batch struct {
	entries []Entry
	done    chan struct{}
	err     error
}

// Open opens the log at path, and creates it if there is none.
func Open(path string) (*Log, error) {
	l := &Log{
		path:    path,
		refused: refusals{},
		urgent:  make(chan struct{}, 1),
		lazy:    make(chan struct{}, 1),
		changed: make(chan struct{}, 1),
		queries: make(chan func()),
		stop:    make(chan struct{}),
		stopped: make(chan struct{}),
		head:    genesis(),
	}
	err := boltfile.Create(path, setUp)
	if err == nil {
		err = errors.Join(l.acquire(), l.release())
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the audit log %s: %w", path, err)
	}
	go l.run()
	return l, nil
}

// Append adds e and returns once it is on disk. Calls that overlap share one
// sync. After an error the caller must not do what e describes; the entry may
// still reach the log. In a flood of one client's refusals, e may only be counted.
func (l *Log) Append(ctx context.Context, e Entry) error {
	b, err := l.enqueue(e, maxQueued)
	if err != nil {
		return l.writeError(err)
	}
	if b == nil {
		return nil
	}
	signal(l.urgent)
	select {
	case <-b.done:
		return b.err
	case <-ctx.Done():
		return l.writeError(context.Cause(ctx))
	}
}

// Note adds e without waiting. It reaches the disk with the next Append, and
// otherwise within a quarter of a second or at Close. Use it for results, which
// permit nothing: a crash or a failing disk can lose them.
func (l *Log) Note(e Entry) {
	// Notes may fill half of the queue, so that they never crowd out decisions.
	if _, err := l.enqueue(e, maxQueued/2); err == nil {
		signal(l.lazy)
	}
}

// Err returns the error of the latest write, for health checks. It is nil
// again once a write succeeds, which the log tries by itself.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.lastErr
}

// Changed wakes one listener after this process has written to the log.
func (l *Log) Changed() <-chan struct{} { return l.changed }

// Close writes what is queued and releases the file.
func (l *Log) Close() error {
	l.mu.Lock()
	if !l.closed {
		l.closed = true
		for _, e := range l.refused.remainder() {
			e.Time = time.Now().UTC()
			l.add(e)
		}
		close(l.stop)
	}
	l.mu.Unlock()
	<-l.stopped
	return l.Err()
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (l *Log) writeError(err error) error {
	return fmt.Errorf("cannot write the audit log %s: %w", l.path, err)
}

// enqueue returns the batch that holds e, or nil if e is only counted.
func (l *Log) enqueue(e Entry, limit int) (*batch, error) {
	e = e.clipped()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil, errClosed
	}
	if l.pending != nil && len(l.pending.entries) >= limit {
		return nil, errBacklog
	}
	if e.Time = time.Now().UTC(); !l.refused.keep(&e) {
		return nil, nil
	}
	l.add(e)
	return l.pending, nil
}

// add puts e in the pending batch. The caller holds l.mu.
func (l *Log) add(e Entry) {
	if l.pending == nil {
		l.pending = &batch{done: make(chan struct{})}
	}
	l.pending.entries = append(l.pending.entries, e)
}

// run is the writer goroutine. It has no timer running while the log is idle and well.
func (l *Log) run() {
	defer close(l.stopped)
	var expiry <-chan time.Time
	for {
		select {
		case <-l.urgent:
			if l.crowded {
				runtime.Gosched() // requests that are about to append then share this sync
			}
			l.flush()
		case <-l.lazy:
		case query := <-l.queries:
			query()
		case <-expiry:
			l.flush()
			_ = l.release() // every commit is synced already
			expiry = nil
			if l.lost > 0 {
				expiry = time.After(lease)
			}
			continue
		case <-l.stop:
			l.flush()
			_ = l.release()
			return
		}
		if expiry == nil {
			expiry = time.After(lease)
		}
	}
}

// flush commits the pending batch and wakes those who wait for it.
func (l *Log) flush() {
	l.mu.Lock()
	b := l.pending
	l.pending = nil
	l.mu.Unlock()
	if b == nil && l.lost == 0 {
		return
	}
	if b == nil {
		b = &batch{done: make(chan struct{})}
	}
	entries := b.entries
	l.crowded = len(entries) > 2
	if l.lost > 0 {
		gap := Entry{Time: time.Now().UTC(), Event: Failed, Operation: "audit", Detail: fmt.Sprintf("the log could not be written, and may lack %d entries", l.lost)}
		entries = append(entries, gap)
	}
	if err := l.commit(entries); err != nil {
		b.err = l.writeError(err)
		l.lost += len(b.entries)
		_ = l.release() // the next write starts from what the disk holds
	} else {
		l.lost = 0
	}
	l.mu.Lock()
	l.lastErr = b.err
	l.mu.Unlock()
	close(b.done)
}

func (l *Log) commit(batch []Entry) error {
	if err := l.acquire(); err != nil {
		return err
	}
	head := l.head
	err := l.file.Update(withEntries(func(b *bolt.Bucket) error {
		b.FillPercent = 1 // keys only ever grow
		for _, e := range batch {
			e.Seq = head.Seq + 1
			body, err := json.Marshal(&e)
			if err != nil {
				return err
			}
			head = head.next(body)
			if err := b.Put(entryKey(head.Seq), append(head.Hash[:], body...)); err != nil {
				return err
			}
		}
		return b.SetSequence(head.Seq)
	}))
	if err != nil {
		return err
	}
	l.head = head
	l.commits++
	signal(l.changed)
	return nil
}

// acquire takes the file unless it is held, and moves the head past whatever
// other processes have appended. The file must still hold the last known head.
func (l *Log) acquire() (err error) {
	if l.file != nil {
		return nil
	}
	if l.file, err = boltfile.Open(l.path, false); err != nil {
		return err
	}
	return viewEntries(l.file, l.head.Seq, l.head.Seq, func(b *bolt.Bucket) error {
		if l.head.Seq > 0 && !bytes.HasPrefix(b.Get(entryKey(l.head.Seq)), l.head.Hash[:]) {
			return fmt.Errorf("%w: entry %d is gone since this process saw it", ErrBroken, l.head.Seq)
		}
		head, err := lastHead(l.file, b)
		if err == nil {
			l.head = head
		}
		return err
	})
}

func (l *Log) release() error {
	f := l.file
	if f == nil {
		return nil
	}
	l.file = nil
	return f.Close()
}
