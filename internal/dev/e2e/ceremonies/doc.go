// Package ceremonies makes keys and changes epochs with real commands and daemons.
package ceremonies
