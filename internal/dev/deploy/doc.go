// Package deploy tests the files in deploy/ with Kubernetes' and Prometheus' own programs.
package deploy
