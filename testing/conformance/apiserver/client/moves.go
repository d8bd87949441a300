// Migrates the store of a busy apiserver from etcd to epiraft and back, and checks the data after each migration.

package main

import (
	"fmt"
	"strings"
	"time"
)

func moves() {
	apiserver := openApiserver("10.0.0.10")
	store := members(1, "pki/ca.crt", "pki/client.crt", "pki/client.key")
	still := map[string]map[string]object{}
	var revision int64
	for _, kind := range kinds {
		fill(apiserver, kind, 0, objectCount/len(kinds))
		if still[kind], revision = list(apiserver, kind, "still"); len(still[kind]) != objectCount/len(kinds) {
			fail("only %d %s were made", len(still[kind]), kind)
		}
	}
	// Compact the store, as the apiserver would once it had run for ten minutes.
	must(store[0].call("POST", "/v3/kv/compaction", fields{"revision": revision}, &fields{}))
	fmt.Printf("%d objects on etcd: %s\n", objectCount, strings.Join(kinds, ", "))

	var watchers []*watcher
	for _, kind := range kinds {
		watchers = append(watchers, watch(apiserver, kind))
	}
	client := &writer{apiserver: apiserver}
	client.apiserver.timeout = 5 * time.Second
	// Write only config maps and events, so that the watches of pods and secrets stay idle.
	defer every(50*time.Millisecond, func(number int) {
		_, _ = client.write(kinds[number%2], []string{"ADDED", "MODIFIED", "DELETED"}[:1+number%3]...)
	})()

	for _, target := range []string{"epiraft", "etcd"} {
		fmt.Println("-- to", target)
		_, revision = list(apiserver, "pods", "live")
		before := dump(store[0], revision)
		leases := leasesOfEvents(store[0], before)
		outage := client.outage(func() { execute("move", target) })
		fmt.Printf("outage: %.1f s without an acknowledged write\n", outage.Seconds())

		for _, member := range store {
			mustMatch("the keys of "+member.address, dump(member, revision), before)
		}
		mustMatch("the leases of events", leasesOfEvents(store[0], before), leases)
		fmt.Printf("ok: each member has the same %d keys at revision %d, and the events' %d leases live\n", len(before), revision, len(leases))
		for _, kind := range kinds {
			found, _ := list(apiserver, kind, "still")
			mustMatch(kind, found, still[kind])
		}
		fmt.Printf("ok: %d objects have the same resourceVersion and content\n", objectCount)
		histories := client.finished()
		fmt.Printf("ok: all %d acknowledged writes so far are there\n", checkKept(apiserver, histories))
		for _, watcher := range watchers {
			watcher.check(client, histories)
		}
		fmt.Println("ok: new writes of each kind succeed")
	}
}

// leasesOfEvents returns the granted TTL of each lease that a Kubernetes event is attached to.
func leasesOfEvents(member server, entries map[string]entry) map[string]int64 {
	leases := map[string]int64{}
	for key, entry := range entries {
		if id := fmt.Sprintf("%x", entry.lease); strings.HasPrefix(key, "/registry/events/") && leases[id] == 0 {
			if leases[id] = grantedSeconds(member, entry.lease); leases[id] == 0 {
				fail("%s has no live lease", key)
			}
		}
	}
	return leases
}
