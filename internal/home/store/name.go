package store

import (
	"strings"

	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/key/group"
)

// nameFile holds one line of text. It belongs to no epoch, so the name follows
// the home through reshares.
const nameFile = "name"

// Name returns what the operator calls this member. It is empty if there is no
// usable one, since no work may fail for want of a name.
func (h *Home) Name() string {
	text, _ := h.fs.Read(nameFile, 4*group.MaxMemberName)
	if name := strings.TrimSpace(string(textfile.Clean(text))); group.CheckMemberName(name) == nil {
		return name
	}
	return ""
}

// SetName replaces the name. The home may be locked.
func (h *Home) SetName(name string) error {
	if err := group.CheckMemberName(name); err != nil {
		return err
	}
	return h.fs.Write(nameFile, []byte(name+"\n"))
}
