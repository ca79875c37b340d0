package transit

import (
	"net/http"
	"time"
)

// serverStatus has the fields of sys/health, sys/seal-status and sys/leader
// that clients read. A door that answers has unlocked its homes, and stands alone.
type serverStatus struct {
	Initialized bool   `json:"initialized"`
	Sealed      bool   `json:"sealed"`
	Standby     bool   `json:"standby"`
	HAEnabled   bool   `json:"ha_enabled"`
	SealType    string `json:"type"`
	StorageType string `json:"storage_type"`
	ClusterName string `json:"cluster_name"`
	Version     string `json:"version"`
	ServerTime  int64  `json:"server_time_utc"`
}

// apiVersion is the first release of Vault with ML-DSA. Some clients parse it.
const apiVersion = "1.19.0+quorate"

// serveStatus answers the paths that need no token, and reports whether r was for one.
func serveStatus(w http.ResponseWriter, r *http.Request) bool {
	known := r.URL.Path == "/v1/sys/health" || r.URL.Path == "/v1/sys/seal-status" || r.URL.Path == "/v1/sys/leader"
	if !known || r.Method != http.MethodGet && r.Method != http.MethodHead {
		return false
	}
	respond(w, http.StatusOK, serverStatus{
		Initialized: true, SealType: "static", StorageType: "quorate", ClusterName: "quorate", Version: apiVersion, ServerTime: time.Now().Unix(),
	})
	return true
}

type tokenInfo struct {
	ID           string     `json:"id"` // which `vault login` saves
	Accessor     string     `json:"accessor"`
	DisplayName  string     `json:"display_name"`
	Type         string     `json:"type"`
	Policies     []string   `json:"policies"`
	Renewable    bool       `json:"renewable"`
	TTL          int        `json:"ttl"`
	CreationTime int64      `json:"creation_time"`
	ExpireTime   *time.Time `json:"expire_time"`
}

// describeToken serves auth/token/lookup-self, for a token that has passed.
func (h *handler) describeToken(w http.ResponseWriter, r *http.Request) error {
	return succeed(w, tokenInfo{ID: tokenOf(r), DisplayName: "token", Type: "service", Policies: []string{"default"}, CreationTime: h.door.Started.Unix()})
}
