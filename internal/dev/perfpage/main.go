// Command perfpage measures this machine and writes docs/performance.md with
// its plots. Run it from the top of the checkout, as `make performance`, with
// the machine otherwise idle.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"io/fs"
	"log"
	"os"
	"os/signal"
	"path/filepath"
)

func main() {
	dir := flag.String("docs", "docs", "write the page into this `directory`")
	data := flag.String("data", "", "keep the measurements in this JSON `file`, and go on from those that it holds")
	effort := flag.Float64("effort", 1, "multiply the time given to each row by this `factor`")
	only := flag.String("only", "", "take only the measurements whose command holds this `text`, such as \"quorate bench\", and write no page")
	flag.Parse()
	log.SetFlags(log.Ltime)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *dir, *data, *only, *effort)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir, data, only string, effort float64) error {
	r, err := obtain(ctx, data, only, effort)
	if err != nil || only != "" {
		return err
	}
	files, err := render(r)
	if err != nil {
		return err
	}
	for name, content := range files {
		path := filepath.Join(dir, filepath.FromSlash(name))
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644)); err != nil {
			return err
		}
	}
	return nil
}

// obtain measures what the file data does not hold yet, and saves the results
// there, also if it is interrupted.
func obtain(ctx context.Context, data, only string, effort float64) (*results, error) {
	r := new(results)
	if data == "" {
		return r, r.measure(ctx, effort, only)
	}
	saved, err := os.ReadFile(data)
	if err == nil {
		err = json.Unmarshal(saved, r)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	measureErr := r.measure(ctx, effort, only)
	if saved, err = json.MarshalIndent(r, "", "\t"); err == nil {
		err = os.WriteFile(data, saved, 0o644)
	}
	return r, errors.Join(measureErr, err)
}
