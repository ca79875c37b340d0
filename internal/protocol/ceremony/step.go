package ceremony

// A Step is one state of a running ceremony. A ceremony passes through its
// steps in this order and skips those that its variant does not have. Its
// number starts every frame.
type Step uint8

// The steps, as docs/protocol/ceremony.md lists them.
const (
	StepHello Step = iota + 1
	StepCommitRho
	StepOpenRho
	StepOffer
	StepHandOver
	StepCompute
	StepAnnounce
	StepDeal
	StepCommitChi
	StepOpenChi
	StepConfirmChi
	StepProve
	StepTotal
	StepOpen
	StepOfferSeeds
	StepAnswerSeeds
	StepCommitShare
	StepOpenShare
	StepVerdict
	StepStore
	StepSign
)

var stepNames = [...]string{
	StepHello:       "agreeing on the terms",
	StepCommitRho:   "committing to the coins for ρ",
	StepOpenRho:     "tossing ρ",
	StepOffer:       "offering one-time keys",
	StepHandOver:    "handing over the old shares",
	StepCompute:     "computing on the key",
	StepAnnounce:    "announcing the public key",
	StepDeal:        "dealing shares",
	StepCommitChi:   "committing to the coins for χ",
	StepOpenChi:     "tossing χ",
	StepConfirmChi:  "confirming χ",
	StepProve:       "proving the dealing",
	StepTotal:       "stating what was dealt",
	StepOpen:        "checking the shares",
	StepOfferSeeds:  "offering keys for the pair seeds",
	StepAnswerSeeds: "agreeing on the pair seeds",
	StepCommitShare: "committing to the shares",
	StepOpenShare:   "opening the shares to the coordinator",
	StepVerdict:     "awaiting the coordinator's check",
	StepStore:       "storing the new epoch",
	StepSign:        "signing the certificate",
}

// String says what the participants are doing, to follow the word "while".
func (s Step) String() string {
	if s == 0 || int(s) >= len(stepNames) {
		return "at an unknown step"
	}
	return stepNames[s]
}
