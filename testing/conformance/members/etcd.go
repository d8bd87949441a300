// Runs members of etcd, from the folder that the environment variable ETCD_BIN names.

package members

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

type etcd struct{}

func (etcd) prepare(*Cluster) error { return nil }

func (etcd) admit(*Member) error { return nil }

func (etcd) commandLine(member *Member, options Options) ([]string, error) {
	words := []string{filepath.Join(os.Getenv("ETCD_BIN"), "etcd")}
	flag := func(name string, value any) {
		if text := fmt.Sprint(value); text != "" && text != "0" && text != "0s" {
			words = append(words, "--"+name+"="+text)
		}
	}

	scheme := "http://"
	if security := options.TLS; security != nil {
		scheme = "https://"
		flag("cert-file", security.Certificate)
		flag("key-file", security.Key)
		flag("trusted-ca-file", security.Authority)
		flag("client-cert-auth", security.Authority != "")
		flag("tls-min-version", tlsVersionNames[security.MinVersion])
		flag("tls-max-version", tlsVersionNames[security.MaxVersion])
		var suites []string
		for _, suite := range security.CipherSuites {
			suites = append(suites, tls.CipherSuiteName(suite))
		}
		flag("cipher-suites", strings.Join(suites, ","))
	}

	var peers []string
	for _, peer := range member.cluster.Members {
		peers = append(peers, peer.name+"=http://"+peer.PeerAddress)
	}
	flag("initial-cluster", strings.Join(peers, ","))
	if member.joining {
		flag("initial-cluster-state", "existing")
	}
	flag("name", member.name)
	flag("data-dir", filepath.Join(member.cluster.folder, member.name))
	flag("listen-peer-urls", "http://"+member.peerListenAddress())
	flag("initial-advertise-peer-urls", "http://"+member.PeerAddress)
	flag("listen-client-urls", scheme+member.ClientAddress())
	flag("advertise-client-urls", scheme+member.ClientAddress())
	flag("listen-metrics-urls", "http://"+member.address(metricsPort))
	flag("log-level", "error")

	flag("election-timeout", options.ElectionTimeout.Milliseconds())
	flag("heartbeat-interval", options.ElectionTimeout.Milliseconds()/heartbeatsPerElection)
	flag("quota-backend-bytes", options.QuotaBytes)
	flag("max-request-bytes", options.MaxRequestBytes)
	flag("max-txn-ops", options.MaxTxnOperations)
	flag("experimental-watch-progress-notify-interval", options.ProgressInterval)
	flag("auth-token-ttl", options.TokenLifetime.Seconds())
	return append(words, options.EtcdFlags...), nil
}
