// Runs members of epiraft, from the binary that the environment variable EPIRAFT names.

package members

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

type epiraft struct {
	// identity is the line of the config files that names the cluster.
	identity []byte
}

func runEpiraft(arguments ...string) error {
	limited, cancel := context.WithTimeout(context.Background(), WaitTimeout)
	defer cancel()
	if output, err := exec.CommandContext(limited, os.Getenv("EPIRAFT"), arguments...).CombinedOutput(); err != nil {
		return fmt.Errorf("epiraft %s: %w: %s", arguments[0], err, output)
	}
	return nil
}

func configPath(member *Member) string {
	return filepath.Join(member.cluster.folder, member.name, "epiraft.toml")
}

func (server *epiraft) prepare(cluster *Cluster) error {
	arguments := []string{"init", "--out", cluster.folder}
	for _, member := range cluster.Members {
		arguments = append(arguments, member.name+"="+member.host)
	}
	if err := runEpiraft(arguments...); err != nil {
		return err
	}
	config, err := os.ReadFile(configPath(cluster.Members[0]))
	server.identity = regexp.MustCompile(`(?m)^cluster = .*$`).Find(config)
	return err
}

func (*epiraft) admit(member *Member) (err error) {
	// A member that is added by a plain peer URL is named after its host.
	if member.name, _, err = net.SplitHostPort(member.PeerAddress); err != nil {
		return err
	}
	return runEpiraft("cert", "member", member.name, member.host, "--dir", member.cluster.folder)
}

func (server *epiraft) commandLine(member *Member, options Options) ([]string, error) {
	var config strings.Builder
	table := func(header string) { fmt.Fprintln(&config, header) }
	set := func(key string, value any) {
		switch value := value.(type) {
		case string:
			if value != "" {
				fmt.Fprintf(&config, "%s = %q\n", key, value)
			}
		case time.Duration:
			if value != 0 {
				fmt.Fprintf(&config, "%s = \"%dms\"\n", key, value.Milliseconds())
			}
		default:
			if text := fmt.Sprint(value); text != "0" {
				fmt.Fprintf(&config, "%s = %s\n", key, text)
			}
		}
	}

	fmt.Fprintf(&config, "%s\n", server.identity)
	set("name", member.name)
	set("data_dir", "data")
	set("joining", member.joining)
	table("[listen]")
	set("peer", member.peerListenAddress())
	set("client", member.ClientAddress())
	set("metrics", member.address(metricsPort))
	table("[tls]")
	set("ca", "../ca.pem")
	set("cert", "member.pem")
	set("key", "member-key.pem")
	if security := options.TLS; security != nil {
		table("[tls.client]")
		set("cert", security.Certificate)
		set("key", security.Key)
		set("ca", security.Authority)
		if security.Authority == "" {
			set("certificates", "none")
		}
	}
	table("[metrics]")
	set("etcd_series", true)
	table("[auth]")
	set("token_ttl", options.TokenLifetime)
	table("[replication]")
	set("election_timeout", options.ElectionTimeout)
	set("heartbeat", options.ElectionTimeout/heartbeatsPerElection)
	// Derive the request timeout from the election timeout, with the formula that etcd uses.
	set("request_timeout", 5*time.Second+2*options.ElectionTimeout)
	table("[limits]")
	set("quota_bytes", options.QuotaBytes)
	set("max_request_bytes", options.MaxRequestBytes)
	set("max_txn_operations", options.MaxTxnOperations)
	set("watch_progress_interval", options.ProgressInterval)
	for _, peer := range member.cluster.Members {
		if member.joining || !peer.joining {
			table("[[peers]]")
			set("name", peer.name)
			set("address", peer.PeerAddress)
		}
	}

	words := []string{os.Getenv("EPIRAFT"), "run", "--config", configPath(member)}
	return words, os.WriteFile(configPath(member), []byte(config.String()), 0o600)
}
