// Command dist builds the release archives and their checksums, or the container
// image. Run it from the top of the checkout, or through "make dist" or "make image".
//
// The same source, version and compilers give the same bytes on any machine:
// no path, time, owner or build setting of the machine reaches an archive.
package main

import (
	"bytes"
	"crypto/sha256"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

const allTargets = "linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64"

func main() {
	out := flag.String("out", "dist", "the directory to write to")
	version := flag.String("version", "", "the release's version (default: from git describe)")
	targets := flag.String("targets", allTargets, "the systems to build for")
	image := flag.Bool("image", false, "write the container image to OUT/image, in place of the archives")
	flag.Parse()
	log.SetFlags(0)
	name, err := nameVersion(*version)
	switch {
	case err != nil:
	case *image:
		err = writeImage(filepath.Join(*out, "image"), name)
	default:
		err = release(*out, name, strings.Split(*targets, ","))
	}
	if err != nil {
		log.Fatal("dist: ", err)
	}
}

func nameVersion(version string) (string, error) {
	if version == "" {
		described, err := exec.Command("git", "describe", "--tags", "--always", "--abbrev=12", "--dirty").Output()
		if err != nil {
			return "", fmt.Errorf("git cannot name this checkout (%w); give a version, as in make dist VERSION=v1.0.0", err)
		}
		version = strings.TrimSpace(string(described))
	}
	if !regexp.MustCompile(`^[\w.+-]+$`).MatchString(version) {
		return "", fmt.Errorf("%q cannot be part of a file name; give a version like v1.0.0", version)
	}
	return version, nil
}

func release(out, version string, targets []string) error {
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	var sums bytes.Buffer
	for _, name := range targets {
		system, arch, _ := strings.Cut(name, "/")
		file, data, err := target{system, arch}.archive(version)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := os.WriteFile(filepath.Join(out, file), data, 0o644); err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(data), file)
	}
	fmt.Print(sums.String())
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums.Bytes(), 0o644)
}
