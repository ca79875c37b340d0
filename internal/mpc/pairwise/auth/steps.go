package auth

import "github.com/quorate/quorate/internal/mpc/abort"

// The checks of this package. Those of package ot can fail a run too.
const (
	CheckBroadcast  abort.Check = "broadcast"
	CheckCommitment abort.Check = "commitment"
	CheckOneΔ       abort.Check = "global key"
	CheckTriple     abort.Check = "AND triple"
	CheckBucketMAC  abort.Check = "bucket MAC"
)

// A Step names a kind of frame, and is that frame's last bytes, so that parties
// who fall out of step stop at once. The digit is the version of the protocol.
type Step string

// The steps of setting up a run.
const (
	StepBaseRequest Step = "1:breq"
	StepBaseAnswer  Step = "1:bans"
	StepKeyMask     Step = "1:kmsk"
	StepKeySum      Step = "1:ksum"
	StepKeyPromise  Step = "1:kcom"
	StepKeyOpen     Step = "1:kopn"
)

// The steps of a batch of bits.
const (
	StepCorrections Step = "1:corr"
	StepCoinPromise Step = "1:ccom"
	StepCoinOpen    Step = "1:copn"
	StepColumns     Step = "1:cols"
)

// The steps that turn a batch of bits into triples.
const (
	StepHalfGates   Step = "1:half"
	StepFixPromise  Step = "1:fcom"
	StepFixOpen     Step = "1:fopn"
	StepZeroBlind   Step = "1:zbld"
	StepZeroPromise Step = "1:zcom"
	StepZeroOpen    Step = "1:zopn"
)

// StepEcho ends a batch among more than two parties.
const StepEcho Step = "1:echo"
