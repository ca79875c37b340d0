// Package review prepares what an approver is shown of a request: who asks
// and why, and the message as text or as the fields of a certificate or CRL.
//
// Whoever files a request wants it approved, so every string of theirs is a
// [Text], and the message is described from a [Capture] of the same bytes that
// give μ. See docs/approvals.md.
package review

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// A Sheet is one request as an approver sees it. All but Progress comes from
// the request that the client signed and from the message.
type Sheet struct {
	// ID is the request's hash in hexadecimal, which covers every field of it.
	ID string `json:"id"`
	// Batch names the open requests that were filed with this one, if there are any.
	Batch string `json:"batch,omitempty"`
	// Client is the name that the signer's own policy gives to ClientKey.
	Client    Text   `json:"client"`
	ClientKey string `json:"client_key"`
	Reason    Text   `json:"reason"`
	// Name is what the client calls the message. Nothing checks it.
	Name     Text      `json:"name"`
	Context  Text      `json:"context"`
	Deadline time.Time `json:"deadline"`
	Mode     string    `json:"mode"`
	Size     int64     `json:"size"`
	SHA256   string    `json:"sha256"`
	// Content is nil until the message has been read and found to match.
	Content *Content `json:"content,omitempty"`
	// Summary tells a structure from others of its kind. Part says what Size and
	// SHA256 measure, if not a whole file. Both come from the checked message.
	Summary *Field `json:"summary,omitempty"`
	Part    string `json:"part,omitempty"`
	// ByPolicy says that Progress counts this signer only since it needs no person.
	ByPolicy bool `json:"by_policy,omitempty"`
	// Obstacle says why this signer cannot approve, if it cannot.
	Obstacle Text `json:"obstacle,omitempty"`
	// Progress is nil for a request that was read from a file.
	Progress *Progress `json:"progress,omitempty"`
}

// Progress is how far a request has come, as those who keep it report.
type Progress struct {
	Threshold int    `json:"threshold"`
	Signers   int    `json:"signers"`
	Approved  []int  `json:"approved"`
	Denied    []Note `json:"denied"`
	SetAside  []Note `json:"set_aside"`
	// Names are what those signers call themselves, where that is known.
	Names map[int]Text `json:"names,omitempty"`
	// FailedSets counts the sets of approvals that did not give the key.
	FailedSets int `json:"failed_sets"`
	// LatestFailed are the signers of the last few of them. Any one, or either
	// server, may be at fault.
	LatestFailed [][]int `json:"latest_failed,omitempty"`
	// Obstacle says why there is no signature, though there are approvals enough.
	Obstacle Text `json:"obstacle,omitempty"`
}

// A Note says why a signer denied, or why its approval was set aside.
type Note struct {
	Signer int  `json:"signer"`
	Reason Text `json:"reason"`
}

// String sums p up on one line.
func (p *Progress) String() string {
	s := fmt.Sprintf("%d of %d approvals", len(p.Approved), p.Threshold)
	if len(p.Approved) > 0 {
		s += " (" + p.called(p.Approved...) + ")"
	}
	for _, n := range p.Denied {
		s += fmt.Sprintf("; %s denied", p.called(n.Signer))
		if n.Reason != "" {
			s += ": " + n.Reason.String()
		}
	}
	for _, n := range p.SetAside {
		s += fmt.Sprintf("; the approval of %s is set aside: %s", p.called(n.Signer), n.Reason)
	}
	if p.FailedSets > 0 {
		s += fmt.Sprintf("; sets of approvals that did not give the key: %d", p.FailedSets)
	}
	if n := len(p.LatestFailed); n > 0 {
		s += " (the last: " + Signers(p.LatestFailed[n-1]) + ")"
	}
	if p.Obstacle != "" {
		s += "; it cannot be signed yet: " + p.Obstacle.String()
	}
	return s
}

// Signers names the given signers: "signer-2", or "signers 1, 3, 4".
func Signers(indices []int) string {
	names := make([]string, len(indices))
	for i, index := range indices {
		names[i] = strconv.Itoa(index)
	}
	if len(names) == 1 {
		return "signer-" + names[0]
	}
	return "signers " + strings.Join(names, ", ")
}

// Print writes s for a terminal. The message comes last but for the warnings,
// each of its lines behind a bar, so that it cannot pose as one of the fields.
func (s *Sheet) Print(w io.Writer, now time.Time) error {
	var b strings.Builder
	row := func(name, value string) { writeRow(&b, name, value) }
	fmt.Fprintf(&b, "Request %s\n", s.ID)
	row("Asked by", s.Client.String())
	row("Client's key", s.ClientKey)
	row("Reason", orNone(s.Reason))
	row("Called", orNone(s.Name))
	row("Context", orNone(s.Context))
	row("Deadline", fmt.Sprintf("%s (%s)", date(s.Deadline), remaining(s.Deadline.Sub(now))))
	row("Signature", s.Mode)
	if s.SHA256 != "" {
		row(s.measure("Size"), fmt.Sprintf("%d bytes", s.Size))
		row(s.measure("SHA-256"), s.SHA256)
	}
	if s.Progress != nil {
		row("Progress", s.Progress.String())
	}
	if s.Content != nil {
		_ = s.Content.Print(&b)
	}
	if s.Obstacle != "" {
		wrap(&b, "  ! You cannot approve this: ", "  + ", s.Obstacle.String())
	}
	_, err := io.WriteString(w, b.String())
	return err
}

// Print writes c for a terminal.
func (c *Content) Print(w io.Writer) error {
	var b strings.Builder
	writeRow(&b, "Message", string(c.Kind))
	for _, f := range c.Fields {
		writeRow(&b, "  "+f.Name, f.Value.String())
	}
	for _, line := range c.Lines {
		wrap(&b, "    | ", "    + ", line.String())
	}
	for _, warning := range c.Warnings {
		fmt.Fprintf(&b, "  ! %s\n", warning)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func writeRow(b *strings.Builder, name, value string) {
	label := fmt.Sprintf("  %-21s ", name)
	if strings.Trim(value, "0123456789abcdefABCDEF") == "" {
		b.WriteString(label + value + "\n") // a digest stays whole, and can pose as nothing
	} else {
		wrap(b, label, strings.Repeat(" ", 22)+"+ ", value)
	}
}

// wrap writes text after first, and breaks it before an 80-column terminal would.
// The terminal would start the rest at the margin, where it could pose as a field.
func wrap(b *strings.Builder, first, next, text string) {
	const columns = 80
	for prefix := first; ; prefix = next {
		used, end, afterSpace := utf8.RuneCountInString(prefix), len(text), 0
		for i, r := range text {
			if used += columnsOf(r); used > columns {
				end = cmp.Or(afterSpace, i)
				break
			}
			if r == ' ' && used > columns-20 {
				afterSpace = i + 1
			}
		}
		b.WriteString(prefix + text[:end] + "\n")
		if text = text[end:]; text == "" {
			return
		}
	}
}

func columnsOf(r rune) int {
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}

func orNone(t Text) string {
	if t == "" {
		return "(none)"
	}
	return `"` + t.String() + `"`
}

func remaining(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d <= 0:
		return "passed"
	case d >= 2*day:
		return fmt.Sprintf("in %d days", d.Round(day)/day)
	default:
		return "in " + d.Round(time.Second).String()
	}
}
