// A writer that keeps writing through an outage, and records which writes were acknowledged.

package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A change is an acknowledged write or a watch event. The response to a deletion has no revision.
type change struct {
	Type   string
	Object object
}

// An objectHistory holds all the acknowledged writes to one object.
type objectHistory struct {
	kind    string
	changes []change
	// If the last write failed or got no response, this is the type of that write, which may or may not have been applied.
	uncertain string
}

type writer struct {
	apiserver server
	names     atomic.Int64

	lock            sync.Mutex
	histories       []objectHistory
	acknowledgments []time.Time
}

// write applies the given steps (ADDED, MODIFIED, DELETED) to a new object in the namespace `live`. It stops at the
// first error.
func (w *writer) write(kind string, steps ...string) (objectHistory, error) {
	name, result := fmt.Sprint("written-", w.names.Add(1)), objectHistory{kind: kind}
	var latest object
	var err error
	for _, step := range steps {
		path, body := collection(kind, "live"), manifest(kind, "live", name, latest.Revision)
		switch step {
		case "ADDED":
			err = w.apiserver.call("POST", path, body, &latest)
		case "MODIFIED":
			err = w.apiserver.call("PUT", path+"/"+name, body, &latest)
		case "DELETED":
			err = w.apiserver.call("DELETE", path+"/"+name, nil, &fields{})
		}
		if err != nil {
			result.uncertain = step
			break
		}
		result.changes = append(result.changes, change{step, latest})
		w.lock.Lock()
		w.acknowledgments = append(w.acknowledgments, time.Now())
		w.lock.Unlock()
	}
	w.lock.Lock()
	defer w.lock.Unlock()
	w.histories = append(w.histories, result)
	return result, err
}

// every starts an action at each interval, even if earlier actions are still running, so that one request that hangs is
// not mistaken for an outage. The returned function stops the schedule and waits for the running actions.
func every(interval time.Duration, action func(number int)) (stop func()) {
	var running sync.WaitGroup
	ticker, stopped := time.NewTicker(interval), make(chan bool)
	go func() {
		for number := 0; ; number++ {
			select {
			case <-stopped:
				return
			case <-ticker.C:
				running.Add(1)
				go func(number int) { defer running.Done(); action(number) }(number)
			}
		}
	}()
	return func() { ticker.Stop(); stopped <- true; running.Wait() }
}

// outage calls `disturb` between two series of 100 acknowledged writes, and returns the longest time without an
// acknowledged write.
func (w *writer) outage(disturb func()) (longest time.Duration) {
	soFar := func() []time.Time {
		w.lock.Lock()
		defer w.lock.Unlock()
		return w.acknowledgments
	}
	awaitWrites := func() int {
		goal := len(soFar()) + 100
		eventually("writes succeed", func() error {
			if missing := goal - len(soFar()); missing > 0 {
				return fmt.Errorf("%d of 100 are missing", missing)
			}
			return nil
		})
		return goal
	}
	last := awaitWrites() - 1
	disturb()
	awaitWrites()
	times := soFar()[last:]
	for index := 1; index < len(times); index++ {
		if gap := times[index].Sub(times[index-1]); gap > longest {
			longest = gap
		}
	}
	return longest
}

func (w *writer) finished() []objectHistory {
	w.lock.Lock()
	defer w.lock.Unlock()
	return w.histories
}

// checkKept fails unless the store has the last acknowledged write to each object. It returns the number of writes.
func checkKept(apiserver server, histories []objectHistory) (writes int) {
	stored := map[string]map[string]object{}
	for _, kind := range kinds {
		stored[kind], _ = list(apiserver, kind, "live")
	}
	for _, history := range histories {
		if len(history.changes) == 0 {
			continue
		}
		writes += len(history.changes)
		last := history.changes[len(history.changes)-1]
		found, exists := stored[history.kind][last.Object.Name]
		switch {
		case last.Type == "DELETED" && !exists:
		case last.Type != "DELETED" && found == last.Object:
		case history.uncertain == "MODIFIED" && found.Revision > last.Object.Revision:
		case history.uncertain == "DELETED" && !exists:
		default:
			fail("%s: %s %+v was acknowledged, but the store has %+v", history.kind, last.Type, last.Object.metadata, found.metadata)
		}
	}
	return writes
}
