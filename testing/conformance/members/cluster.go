// Package members runs a cluster of etcd or of epiraft, as real processes on loopback.
package members

import (
	"crypto/tls"
	"fmt"
	"os"
	"time"
)

// WaitTimeout limits every wait for a member.
const WaitTimeout = 30 * time.Second

// Announcement is logged whenever a cluster is founded. A test whose log lacks this line started no cluster, so its
// outcome proves nothing about either server.
const Announcement = "conformance: founding a cluster"

// This is the smallest ratio that etcd allows. Fewer heartbeats use less CPU.
const heartbeatsPerElection = 5

// Options are the settings that a test may give a member. A zero value stands for the server's default.
type Options struct {
	ElectionTimeout  time.Duration // required
	QuotaBytes       int64
	MaxRequestBytes  uint
	MaxTxnOperations uint
	ProgressInterval time.Duration
	TokenLifetime    time.Duration
	TLS              *TLS
	// EtcdFlags holds the options for which epiraft has no setting.
	EtcdFlags []string
}

// TLS describes a client port with TLS. If Authority is set, clients must present a certificate.
type TLS struct {
	Certificate, Key, Authority string
	MinVersion, MaxVersion      uint16
	CipherSuites                []uint16
}

var tlsVersionNames = map[uint16]string{tls.VersionTLS12: "TLS1.2", tls.VersionTLS13: "TLS1.3"}

// server is the interface to everything that differs between etcd and epiraft.
type server interface {
	// prepare creates what the founding members need before their first start.
	prepare(cluster *Cluster) error
	// admit creates what an added member needs before its first start.
	admit(member *Member) error
	// commandLine returns the program and the arguments that run a member.
	commandLine(member *Member, options Options) ([]string, error)
}

// Cluster is a set of members. The environment variable CONFORMANCE_SERVER selects whether they run etcd or epiraft.
type Cluster struct {
	Members []*Member

	server  server
	folder  string
	relayed bool
}

// New prepares a cluster under a folder, without starting any member. The cluster can be partitioned only if `relayed`
// is true.
func New(folder string, size int, relayed bool) (*Cluster, error) {
	cluster := &Cluster{folder: folder, relayed: relayed}
	switch name := os.Getenv("CONFORMANCE_SERVER"); name {
	case "etcd":
		cluster.server = etcd{}
	case "epiraft":
		cluster.server = &epiraft{}
	default:
		return nil, fmt.Errorf("CONFORMANCE_SERVER is %q, and must be etcd or epiraft", name)
	}
	fmt.Fprintln(os.Stderr, Announcement)
	for len(cluster.Members) < size {
		if _, err := cluster.newMember(); err != nil {
			return nil, err
		}
	}
	return cluster, cluster.server.prepare(cluster)
}

// Newcomer prepares an additional member, which the caller then adds through the API. If the member has already been
// added, peerAddress is the host and port with which it was added.
func (cluster *Cluster) Newcomer(peerAddress string) (*Member, error) {
	member, err := cluster.newMember()
	if err != nil {
		return nil, err
	}
	member.joining = true
	if peerAddress != "" {
		member.PeerAddress = peerAddress
	}
	return member, cluster.server.admit(member)
}

// Close kills the members, and frees their addresses.
func (cluster *Cluster) Close() {
	for _, member := range cluster.Members {
		member.Kill()
		member.reservation.Close()
	}
}

// Await repeats a check until it returns no error. After WaitTimeout it gives up, and returns the last error.
func Await(check func() error) error {
	deadline := time.Now().Add(WaitTimeout)
	for {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}
