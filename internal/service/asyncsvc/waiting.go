package asyncsvc

import "time"

// Waiting returns when each open request was made.
func (s *server) Waiting() (created []time.Time) {
	for _, d := range s.open() {
		created = append(created, d.request.Created)
	}
	return created
}
