package main

import "github.com/quorate/quorate/internal/key/group"

// A quote is a figure from the paper: time and attempts for one signature.
type quote struct{ ms, attempts float64 }

// paperTable is the paper's table "Signing performance across threshold
// configurations", by profile and threshold. Its P1, P2 and P3+ are our profiles.
var paperTable = map[group.Profile]map[int]quote{
	group.ProfileCoordinator: {
		2: {3.9, 3.2}, 3: {5.8, 3.2}, 5: {10.3, 3.4}, 7: {12.0, 2.9}, 11: {30.3, 4.7}, 16: {31.3, 3.4}, 21: {33.1, 2.7}, 32: {60.2, 3.2},
	},
	group.ProfileMPC: {
		2: {46.3, 4.1}, 3: {21.5, 3.0}, 5: {73.4, 4.4}, 7: {20.5, 2.2}, 11: {73.9, 4.3}, 16: {194.4, 4.8}, 21: {149.3, 4.0}, 32: {129.3, 2.7},
	},
	group.ProfileAsync: {
		2: {16.7, 2.7}, 3: {22.1, 3.7}, 5: {24.0, 3.5}, 7: {29.4, 3.4}, 11: {39.2, 3.6}, 16: {49.6, 2.8}, 21: {62.2, 3.1}, 32: {93.5, 3.6},
	},
}

// paperB is the paper's time for a single signer, in milliseconds.
const paperB = 0.5
