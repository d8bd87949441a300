package main

import (
	"context"
	"log"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/clientv3"
)

const (
	leaseCount   = 20000
	leaseSeconds = 10
	granters     = 100
)

// holdLeases grants leases and keeps them alive. Its check waits until each has been renewed anew.
func holdLeases(client *clientv3.Client) func() {
	renewals := make([]atomic.Int64, leaseCount)
	var granting sync.WaitGroup
	for granter := 0; granter < granters; granter++ {
		granting.Add(1)
		go func(first int) {
			defer granting.Done()
			for lease := first; lease < leaseCount; lease += granters {
				hold(client, &renewals[lease])
			}
		}(granter)
	}
	granting.Wait()

	return func() {
		// The next answer may have been sent before this check began, so wait for two.
		wanted := make([]int64, leaseCount)
		for lease := range wanted {
			wanted[lease] = renewals[lease].Load() + 2
		}
		for lease := range wanted {
			for renewals[lease].Load() < wanted[lease] {
				time.Sleep(pollInterval)
			}
		}
		listed, err := client.Leases(context.Background())
		must("listing the leases", err)
		if len(listed.Leases) != leaseCount {
			log.Fatalf("the cluster has %d leases of %d", len(listed.Leases), leaseCount)
		}
	}
}

func hold(client *clientv3.Client, renewals *atomic.Int64) {
	lease, err := client.Grant(context.Background(), leaseSeconds)
	must("granting a lease", err)
	answers, err := client.KeepAlive(context.Background(), lease.ID)
	must("keeping a lease alive", err)
	go func() {
		for range answers {
			renewals.Add(1)
		}
		log.Fatalf("lease %x is lost after %d renewals", lease.ID, renewals.Load())
	}()
}
