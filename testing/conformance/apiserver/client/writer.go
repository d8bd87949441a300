// A writer that keeps going through an outage, and remembers what was acknowledged.

package main

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A change is an acknowledged write, or the event of a watch. The answer to a deletion has no revision.
type change struct {
	Type   string
	Object object
}

// A life is all the acknowledged writes to one object.
type life struct {
	kind    string
	changes []change
	// The type of a last write that got no answer or an error, and so may or may not have happened.
	uncertain string
}

type writer struct {
	apiserver server
	names     atomic.Int64

	lock            sync.Mutex
	lives           []life
	acknowledgments []time.Time
}

// write takes a new object in the namespace `live` through some of ADDED, MODIFIED and DELETED, up to the first error.
func (w *writer) write(kind string, steps ...string) (life, error) {
	name, result := fmt.Sprint("written-", w.names.Add(1)), life{kind: kind}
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
	w.lives = append(w.lives, result)
	return result, err
}

// every starts an action at each interval, whether or not the earlier ones have ended, so that one request that hangs
// does not pass for an outage. The function that it returns stops that, and waits for those under way.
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

// outage runs a disturbance between two runs of 100 acknowledged writes, and returns the longest time without one.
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

func (w *writer) finished() []life {
	w.lock.Lock()
	defer w.lock.Unlock()
	return w.lives
}

// checkKept fails unless the store has the last acknowledged write of each life. It returns the number of writes.
func checkKept(apiserver server, lives []life) (writes int) {
	stored := map[string]map[string]object{}
	for _, kind := range kinds {
		stored[kind], _ = list(apiserver, kind, "live")
	}
	for _, life := range lives {
		if len(life.changes) == 0 {
			continue
		}
		writes += len(life.changes)
		last := life.changes[len(life.changes)-1]
		found, exists := stored[life.kind][last.Object.Name]
		switch {
		case last.Type == "DELETED" && !exists:
		case last.Type != "DELETED" && found == last.Object:
		case life.uncertain == "MODIFIED" && found.Revision > last.Object.Revision:
		case life.uncertain == "DELETED" && !exists:
		default:
			fail("%s: %s %+v was acknowledged, but the store has %+v", life.kind, last.Type, last.Object.metadata, found.metadata)
		}
	}
	return writes
}
