package main

import (
	"context"
	"log"
	"strconv"

	"go.etcd.io/etcd/clientv3"
	"go.etcd.io/etcd/clientv3/concurrency"
)

// holdSession opens a watch and a session, under the prefix "go/". Its check takes a lock with that session, and
// waits until the watch has seen a new write.
func holdSession(client *clientv3.Client) func() {
	ctx := context.Background()
	session, err := concurrency.NewSession(client, concurrency.WithTTL(leaseSeconds))
	must("opening a session", err)
	changes := client.Watch(ctx, "go/key", clientv3.WithRev(1))
	round := 0

	return func() {
		round++
		_, err := client.Put(ctx, "go/key", strconv.Itoa(round))
		must("writing", err)
		change := <-changes
		must("watching", change.Err())
		if len(change.Events) != 1 || string(change.Events[0].Kv.Value) != strconv.Itoa(round) {
			log.Fatalf("the watch got %v in round %d", change.Events, round)
		}
		lock := concurrency.NewMutex(session, "go/lock")
		must("locking", lock.Lock(ctx))
		_, err = client.KeepAliveOnce(ctx, session.Lease())
		must("renewing", err)
		must("unlocking", lock.Unlock(ctx))
	}
}
