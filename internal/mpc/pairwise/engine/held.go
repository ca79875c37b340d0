package engine

import (
	"slices"
	"weak"
)

// A secret is the erasable part of something that an engine has handed out.
type secret struct {
	engine *Engine
	erase  func() // nil once erased
}

func (s *secret) wipe() {
	if s.erase != nil {
		s.erase()
		s.erase = nil
	}
}

// wipeLocked is wipe for callers outside the engine.
func (s *secret) wipeLocked() {
	s.engine.mu.Lock()
	defer s.engine.mu.Unlock()
	s.wipe()
}

// usable reports whether e made s and has not erased it.
func (s *secret) usable(e *Engine) bool { return s.engine == e && s.erase != nil }

// holdings lists a run's secrets, so that its end can erase them all. The
// pointers are weak: a long run does not keep what its caller has dropped.
type holdings struct {
	secrets []weak.Pointer[secret]
	sweepAt int
}

// hold registers a new secret.
func (e *Engine) hold(erase func()) *secret {
	h := &e.held
	if len(h.secrets) >= h.sweepAt {
		h.secrets = slices.DeleteFunc(h.secrets, func(p weak.Pointer[secret]) bool {
			s := p.Value()
			return s == nil || s.erase == nil
		})
		h.sweepAt = 2*len(h.secrets) + 64
	}
	s := &secret{engine: e, erase: erase}
	h.secrets = append(h.secrets, weak.Make(s))
	return s
}

func (h *holdings) wipe() {
	for _, p := range h.secrets {
		if s := p.Value(); s != nil {
			s.wipe()
		}
	}
	h.secrets = nil
}
