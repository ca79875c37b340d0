package jose

// Signature returns the raw signature.
func (j *JWS) Signature() []byte { return j.signature }
