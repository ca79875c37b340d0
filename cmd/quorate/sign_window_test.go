package main

import (
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheSignWindowKeepsOrderAndWidthAndStopsAtAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const width, long, failing = 8, 20, 50
		var window signWindow
		var running sync.WaitGroup
		var mu sync.Mutex
		begun, ended, most := 0, 0, 0
		for i := range 100 {
			room := width
			if i == long {
				room = 1
			}
			before, release, ok := window.enter(room)
			if !ok {
				break
			}
			mu.Lock()
			begun++
			if most = max(most, begun-ended); (i == long || i == long+1) && ended != i {
				t.Errorf("file %d began when %d had ended, and the long one must be alone", i, ended)
			}
			mu.Unlock()
			running.Go(func() {
				time.Sleep(time.Duration(100-i) * time.Millisecond)
				<-before
				mu.Lock()
				defer mu.Unlock()
				if ended != i {
					t.Errorf("file %d ended in place %d", i, ended)
				}
				ended++
				release(map[int]error{failing: errors.New("refused")}[i])
			})
		}
		running.Wait()
		if most != width || begun <= failing || begun > failing+width {
			t.Errorf("%d were open at once, and %d began", most, begun)
		}
	})
}
