// A watch that behaves like a Kubernetes informer. It resumes when its stream ends, and starts again from a new list
// when its revision is no longer available.

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"sync"
	"time"
)

type watcher struct {
	apiserver server
	kind      string

	lock     sync.Mutex
	revision int64
	known    map[string]object
	// The received events, by type and object name. No two writes have the same type and name.
	received map[[2]string]object
	// The ranges of revisions that were skipped by starting from a new list. Each range excludes its first revision and
	// includes its second.
	gaps [][2]int64
	// How often the watch has resumed, and how often it has listed again, since the last report.
	resumed, listed int
}

func watch(apiserver server, kind string) *watcher {
	w := &watcher{apiserver: apiserver, kind: kind, received: map[[2]string]object{}}
	w.known, w.revision = list(apiserver, kind, "live")
	go func() {
		for {
			w.follow()
			time.Sleep(200 * time.Millisecond)
		}
	}()
	return w
}

// follow reads one watch stream to its end.
func (w *watcher) follow() {
	path := fmt.Sprint(collection(w.kind, "live"), "?watch=true&resourceVersion=", w.revision)
	stream, err := w.apiserver.open(context.Background(), "GET", path, nil)
	for lines := json.NewDecoder(stream); err == nil; {
		var event struct {
			Type   string
			Object json.RawMessage
		}
		if err = lines.Decode(&event); err != nil {
			stream.Close()
		} else if event.Type == "ERROR" {
			w.takeError(event.Object)
		} else {
			var changed object
			must(json.Unmarshal(event.Object, &changed))
			w.take(change{event.Type, changed})
		}
	}
	w.lock.Lock()
	defer w.lock.Unlock()
	w.resumed++
}

func (w *watcher) takeError(text []byte) {
	var status struct {
		Code    int
		Message string
	}
	must(json.Unmarshal(text, &status))
	if status.Code != http.StatusGone {
		return
	}
	known, revision := list(w.apiserver, w.kind, "live")
	w.lock.Lock()
	defer w.lock.Unlock()
	w.gaps = append(w.gaps, [2]int64{w.revision, revision})
	w.known, w.revision = known, revision
	w.listed++
}

func (w *watcher) take(event change) {
	w.lock.Lock()
	defer w.lock.Unlock()
	name := event.Object.Name
	_, isKnown := w.known[name]
	_, isRepeated := w.received[[2]string{event.Type, name}]
	if event.Object.Revision <= w.revision || isRepeated || isKnown == (event.Type == "ADDED") {
		fail("the watch of %s got %s %+v out of order, after revision %d", w.kind, event.Type, event.Object.metadata, w.revision)
	}
	w.revision, w.known[name], w.received[[2]string{event.Type, name}] = event.Object.Revision, event.Object, event.Object
	if event.Type == "DELETED" {
		delete(w.known, name)
	}
}

func (w *watcher) hasReceived(write change) bool {
	w.lock.Lock()
	defer w.lock.Unlock()
	event, exists := w.received[[2]string{write.Type, write.Object.Name}]
	return exists && (write.Type == "DELETED" || event == write.Object)
}

// mayHaveSkipped reports whether a write's event may be missing because the watch started again from a new list.
func (w *watcher) mayHaveSkipped(write change) bool {
	w.lock.Lock()
	defer w.lock.Unlock()
	_, isKnown := w.known[write.Object.Name]
	for _, gap := range w.gaps {
		// The revision of a deletion is unknown, except that it is higher than the revision of the previous write.
		if write.Object.Revision <= gap[1] && (write.Object.Revision > gap[0] || write.Type == "DELETED" && !isKnown) {
			return true
		}
	}
	return false
}

// check fails unless the watch receives the event of a new write, and has received the events of all writes in
// `histories`.
func (w *watcher) check(client *writer, histories []objectHistory) {
	eventually("the watch of "+w.kind+" gets a new write", func() error {
		marker, err := client.write(w.kind, "ADDED")
		for deadline := time.Now().Add(5 * time.Second); err == nil && !w.hasReceived(marker.changes[0]); {
			if time.Sleep(20 * time.Millisecond); time.Now().After(deadline) {
				err = fmt.Errorf("no event for %+v", marker.changes[0].Object.metadata)
			}
		}
		return err
	})
	received, skipped := 1, 0
	for _, history := range histories {
		for _, write := range history.changes {
			switch {
			case history.kind != w.kind:
			case w.hasReceived(write):
				received++
			case w.mayHaveSkipped(write):
				skipped++
			default:
				fail("the watch of %s missed %s %+v", w.kind, write.Type, write.Object.metadata)
			}
		}
	}
	w.lock.Lock()
	defer w.lock.Unlock()
	fmt.Printf("ok: watch of %s: %d events so far, once and in order, and %d seen only in a list; resumed %d times, listed again %d times\n",
		w.kind, received, skipped, w.resumed-w.listed, w.listed)
	w.resumed, w.listed = 0, 0
}
