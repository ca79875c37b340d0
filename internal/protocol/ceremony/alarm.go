package ceremony

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
)

const (
	// clearedDir has an empty file for each manifest whose alarm the operator has
	// cleared. A command writes there, and the daemon alone writes the marks.
	clearedDir = "cleared"
	// maxAlarms bounds those that certificates from outside can raise.
	maxAlarms = 16
)

// An Alarm says that the epoch with this manifest, on another branch than the
// home's, may be able to sign.
type Alarm struct {
	Manifest digest.Digest `json:"manifest"`
	Text     string        `json:"text"`
}

// Alarm describes the home's alarms, if it has any.
func (s *State) Alarm() string {
	var texts []string
	for _, a := range s.Alarms {
		texts = append(texts, a.Text)
	}
	return strings.Join(texts, "; ")
}

// ClearAlarm records that the operator has dealt with a fork. Its manifest raises
// no alarm again.
func (l *Ledger) ClearAlarm(a Alarm) error {
	return l.home.WriteFile(path.Join(clearedDir, a.Manifest.String()), nil)
}

func (l *Ledger) readAlarms(s *State) error {
	m := &s.marks
	if m.Alarm != "" && m.AlarmEpoch == s.Number() {
		m.Alarms = append(m.Alarms, Alarm{digest.Of("ceremony/alarm", []byte(m.Alarm)), m.Alarm})
	}
	if m.Alarm, m.AlarmEpoch = "", 0; len(m.Alarms) == 0 {
		return nil
	}
	cleared, err := l.home.ListFiles(clearedDir)
	m.Alarms = slices.DeleteFunc(m.Alarms, func(a Alarm) bool { return slices.Contains(cleared, a.Manifest.String()) })
	s.Alarms = m.Alarms
	return err
}

// raise adds an alarm to the marks, and reports whether it is new there.
func (m *marks) raise(manifest digest.Digest, err error) bool {
	if slices.ContainsFunc(m.Alarms, func(a Alarm) bool { return a.Manifest == manifest }) {
		return false
	}
	m.Alarms = append(m.Alarms, Alarm{manifest, err.Error()})
	return true
}

// fork raises the alarm at a certificate, and returns that as an error.
func (l *Ledger) fork(s *State, c *Certificate) error {
	m := c.Manifest
	fork := fmt.Errorf("%w: epoch %d (manifest %s) has a valid certificate and is not on the branch of this home's epoch %d; the home keeps its share; see docs/runbook.md",
		ErrFork, m.Epoch, m.Hash().Short(), s.Number())
	if len(s.Alarms) >= maxAlarms || !s.marks.raise(m.Hash(), fork) {
		return fault.Refused(fork)
	}
	return fault.Refused(errors.Join(fork, s.marks.write(l.home)))
}

// notePassed raises the alarm at each reshare that the epoch of c is about to
// pass: its parties may have begun it, and hold shares that c does not retire.
func (l *Ledger) notePassed(s *State, c *Certificate) error {
	m := c.Manifest
	lower := slices.DeleteFunc(slices.Clone(s.Pending), func(n uint64) bool { return n >= m.Epoch })
	if len(lower) > 0 || s.Current != nil && m.Previous != s.Current.Manifest.Hash() {
		h, err := l.lineage()
		if err != nil {
			return err
		}
		h[m.Hash()] = ancestryOf(m, c.Proposal)
		var left []*ancestry
		if s.Current != nil {
			left = h.line(s.Current.Manifest.Hash())
		}
		for _, n := range lower {
			left = append(left, l.own[n])
		}
		for _, r := range left {
			if r != nil && r.origins != nil && !h.descends(m.Hash(), r.hash) && !h.sameGroup(r, m) {
				s.marks.raise(r.hash, fmt.Errorf("%w: epoch %d has passed over the reshare to epoch %d (manifest %s), whose parties may have begun it; see docs/runbook.md",
					ErrFork, m.Epoch, r.epoch, r.hash.Short()))
			}
		}
	}
	if len(s.marks.Alarms) == 0 {
		return nil
	}
	return s.marks.write(l.home)
}
