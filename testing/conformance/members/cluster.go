// Package members runs a cluster of etcd or of epiraft, as real processes on loopback.
package members

import (
	"crypto/tls"
	"fmt"
	"os"
	"time"
)

// Patience bounds every wait for a member.
const Patience = 30 * time.Second

// Announcement is logged for each cluster. A test whose log lacks it says nothing about either server.
const Announcement = "conformance: founding a cluster"

// The fewest that etcd allows, which spares the processor.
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
	// EtcdFlags are for what epiraft has no setting for.
	EtcdFlags []string
}

// TLS describes a client port with TLS. Clients must show a certificate if there is an Authority.
type TLS struct {
	Certificate, Key, Authority string
	MinVersion, MaxVersion      uint16
	CipherSuites                []uint16
}

var tlsVersionNames = map[uint16]string{tls.VersionTLS12: "TLS1.2", tls.VersionTLS13: "TLS1.3"}

// server holds all that differs between etcd and epiraft.
type server interface {
	// prepare makes what the founders need before their first start.
	prepare(cluster *Cluster) error
	// admit makes what a newcomer needs before its first start.
	admit(member *Member) error
	// commandLine gives the program and the arguments that run a member.
	commandLine(member *Member, options Options) ([]string, error)
}

// Cluster is a set of members. It is of the server that the variable CONFORMANCE_SERVER names.
type Cluster struct {
	Members []*Member

	server  server
	folder  string
	relayed bool
}

// New lays out a cluster under a folder, and starts nothing. Only a relayed one can be partitioned.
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

// Newcomer lays out a further member, which the caller adds through the API.
// If it has been added already, peerAddress is the host and port that it was added with.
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

// Await polls a check until it gives no error, and gives its last error when patience runs out.
func Await(check func() error) error {
	deadline := time.Now().Add(Patience)
	for {
		err := check()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(50 * time.Millisecond)
	}
}
