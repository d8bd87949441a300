package main

import (
	"context"
	"fmt"
	"log"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/clientv3"
)

const (
	writers = 16
	// The client redials a member one second after losing it. Each check lasts longer than that, so that the client has
	// all its connections back before the next member stops.
	checkTime = 1500 * time.Millisecond
)

// keepWriting creates keys as Kubernetes does, with txns that must not be applied twice. Its check waits until every
// writer has written again.
func keepWriting(client *clientv3.Client) func() {
	written := make([]atomic.Int64, writers)
	for writer := range written {
		go func(writer int) {
			for {
				create(client, fmt.Sprintf("%d/%d", writer, written[writer].Load()))
				written[writer].Add(1)
			}
		}(writer)
	}

	return func() {
		start := time.Now()
		for writer := range written {
			for before := written[writer].Load(); written[writer].Load() < before+2 || time.Since(start) < checkTime; {
				time.Sleep(pollInterval)
			}
		}
	}
}

func create(client *clientv3.Client, key string) {
	isNew := clientv3.Compare(clientv3.ModRevision(key), "=", 0)
	answer, err := client.Txn(context.Background()).If(isNew).Then(clientv3.OpPut(key, "value")).Commit()
	must("creating "+key, err)
	if !answer.Succeeded {
		log.Fatalf("%s was created twice", key)
	}
}
