// This file is added to Kubernetes' package testserver, where it replaces the embedded etcd.

package testserver

import (
	"testing"
	"time"

	"epiraft/members"
	"go.etcd.io/etcd/server/v3/embed"
)

// startMembers runs three members until the test ends, and returns their client URLs.
func startMembers(t testing.TB, config *embed.Config) (urls []string) {
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	if !config.ClientTLSInfo.Empty() {
		t.Fatal("the harness has no TLS for Kubernetes' tests")
	}
	cluster, err := members.New(t.TempDir(), 3, false)
	check(err)
	t.Cleanup(cluster.Close)
	for _, member := range cluster.Members {
		check(member.Start(members.Options{
			// Use a short timeout, because the suite founds hundreds of clusters and each waits for an election.
			ElectionTimeout:  300 * time.Millisecond,
			QuotaBytes:       config.QuotaBackendBytes,
			MaxRequestBytes:  config.MaxRequestBytes,
			MaxTxnOperations: config.MaxTxnOps,
			ProgressInterval: config.ExperimentalWatchProgressNotifyInterval,
			EtcdFlags:        []string{"--unsafe-no-fsync"},
		}))
		urls = append(urls, "http://"+member.ClientAddress())
	}
	for _, member := range cluster.Members {
		check(member.AwaitReady())
	}
	return urls
}
