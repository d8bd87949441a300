// This file is added to etcd's package integration. It starts and stops the process of one member.

package integration

import (
	"fmt"
	"regexp"
	"time"

	"epiraft/members"
	"go.etcd.io/etcd/client/pkg/v3/testutil"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3rpc"
)

func must(t testutil.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// options returns the member's current settings. They are read at each start, because tests change a member's settings
// and then restart the member.
func (m *member) options() members.Options {
	options := members.Options{
		ElectionTimeout:  m.ServerConfig.ElectionTimeout(),
		QuotaBytes:       m.QuotaBackendBytes,
		MaxRequestBytes:  m.MaxRequestBytes,
		MaxTxnOperations: m.MaxTxnOps,
		ProgressInterval: m.WatchProgressNotifyInterval,
		TokenLifetime:    time.Duration(m.TokenTTL) * time.Second,
		EtcdFlags: []string{
			"--unsafe-no-fsync",
			fmt.Sprint("--strict-reconfig-check=", m.StrictReconfigCheck),
			fmt.Sprint("--auth-token=", m.AuthToken),
			fmt.Sprint("--bcrypt-cost=", m.BcryptCost),
			fmt.Sprint("--snapshot-count=", m.SnapshotCount),
			// The framework's own server accepts pings as often as the tests send them, so this server must too.
			"--grpc-keepalive-min-time=1ms",
		},
	}
	if options.ProgressInterval == 0 {
		// Some tests set the progress interval through this global variable.
		options.ProgressInterval = v3rpc.GetProgressReportInterval()
	}
	if lifetime := regexp.MustCompile(`,ttl=(\w+)`).FindStringSubmatch(m.AuthToken); lifetime != nil {
		options.TokenLifetime, _ = time.ParseDuration(lifetime[1])
	}
	if info := m.ClientTLSInfo; info != nil {
		options.TLS = &members.TLS{
			Certificate:  MustAbsPath(info.CertFile),
			Key:          MustAbsPath(info.KeyFile),
			Authority:    MustAbsPath(info.TrustedCAFile),
			MinVersion:   info.MinVersion,
			MaxVersion:   info.MaxVersion,
			CipherSuites: info.CipherSuites,
		}
	}
	return options
}

// Launch starts the member's process, and forwards to it the client socket that the framework has opened.
func (m *member) Launch() (err error) {
	server := m.s
	server.Cfg = m.ServerConfig
	if m.ClientTLSInfo != nil {
		if server.tls, err = m.ClientTLSInfo.ClientConfig(); err != nil {
			return err
		}
		_, server.tls.ServerName, _ = m.grpcAddr()
	}
	if err := server.process.Start(m.options()); err != nil {
		return err
	}
	m.raftHandler = &testutil.PauseableHandler{}
	if m.grpcListener != nil {
		server.entrance, err = newBridge(dialer{network: "tcp", addr: server.process.ClientAddress()}, m.grpcListener)
	}
	return err
}

func (m *member) Close() {
	if m.grpcBridge != nil {
		m.grpcBridge.Close()
		m.grpcBridge = nil
	}
	if m.s.entrance != nil {
		m.s.entrance.Close()
		m.s.entrance = nil
	}
	m.s.process.Kill()
	// These listeners serve nothing, but must be closed because a restart opens them again.
	for _, listener := range append(m.PeerListeners, m.ClientListeners...) {
		listener.Close()
	}
}

func (m *member) WaitOK(t testutil.TB) { must(t, m.s.process.AwaitReady()) }

// WaitStarted waits for a quorum, because etcd's binary serves no client until it has a quorum.
func (m *member) WaitStarted(t testutil.TB) { m.WaitOK(t) }

func (m *member) Metric(name string, labels ...string) (string, error) {
	return m.s.process.Metric(name, labels...)
}
