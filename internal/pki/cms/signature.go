package cms

// Signature returns the raw signature, or nil unless there is exactly one signer.
func (sd *SignedData) Signature() []byte {
	if len(sd.signers) != 1 {
		return nil
	}
	return sd.signers[0].signature
}
