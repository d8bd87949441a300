// Manages one member: its addresses, its process, and the probes of its state.

package members

import (
	"fmt"
	"io"
	"math/rand"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Every member has its own loopback address, and listens there on these ports.
const (
	reservedPort = "21378"
	clientPort   = "21379"
	peerPort     = "21380"
	metricsPort  = "21381"
	// A member behind a relay listens for peers on this port, because the relay takes peerPort.
	hiddenPeerPort = "21382"
)

// Member is one server, which can be killed and started again on its data.
type Member struct {
	// PeerAddress is the host and port that the other members dial.
	PeerAddress string

	cluster     *Cluster
	name        string
	host        string
	joining     bool
	reservation net.Listener

	mutex   sync.Mutex
	process *os.Process
	exited  chan struct{}
	relay   *relay
	cutFrom map[*Member]bool
}

func (cluster *Cluster) newMember() (*Member, error) {
	member := &Member{cluster: cluster, name: fmt.Sprint("m", len(cluster.Members)), cutFrom: map[*Member]bool{}}
	random := rand.New(rand.NewSource(time.Now().UnixNano()))
	// Reserve the address by holding a port on it, so that other tests do not pick it. 127.77.0.x is never picked, because
	// the peer URLs that tests invent use that range.
	err := Await(func() (err error) {
		member.host = fmt.Sprintf("127.77.%d.%d", 1+random.Intn(254), 1+random.Intn(254))
		member.reservation, err = net.Listen("tcp", member.address(reservedPort))
		return err
	})
	if err != nil {
		return nil, err
	}
	member.PeerAddress = member.address(peerPort)
	cluster.Members = append(cluster.Members, member)
	return member, nil
}

func (member *Member) address(port string) string { return net.JoinHostPort(member.host, port) }

// ClientAddress returns the host and port that serve the API.
func (member *Member) ClientAddress() string { return member.address(clientPort) }

func (member *Member) peerListenAddress() string {
	if member.cluster.relayed {
		return member.address(hiddenPeerPort)
	}
	return member.PeerAddress
}

// Start runs the member, and returns once its client port is open. The member logs to standard error.
func (member *Member) Start(options Options) error {
	if err := member.spawn(options); err != nil {
		return err
	}
	err := Await(func() error {
		connection, err := net.DialTimeout("tcp", member.ClientAddress(), time.Second)
		if err == nil {
			return connection.Close()
		}
		if member.HasExited() {
			return nil
		}
		return err
	})
	if member.HasExited() {
		return fmt.Errorf("member %s exited at its start", member.name)
	}
	return err
}

func (member *Member) spawn(options Options) error {
	words, err := member.cluster.server.commandLine(member, options)
	if err != nil {
		return err
	}
	member.mutex.Lock()
	defer member.mutex.Unlock()
	if member.cluster.relayed {
		if member.relay, err = newRelay(member); err != nil {
			return err
		}
	}
	command := exec.Command(words[0], words[1:]...)
	// Clear the environment, because both servers would read settings from it.
	command.Env = []string{}
	command.Stderr = os.Stderr
	// Have the kernel kill the member if the test panics or times out.
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := command.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	member.process, member.exited = command.Process, exited
	go func() {
		command.Wait()
		close(exited)
	}()
	return nil
}

// Exited returns a channel that is closed when the member's latest process has ended.
func (member *Member) Exited() <-chan struct{} {
	member.mutex.Lock()
	defer member.mutex.Unlock()
	return member.exited
}

// HasExited reports whether the member's latest process has ended.
func (member *Member) HasExited() bool {
	select {
	case <-member.Exited():
		return true
	default:
		return false
	}
}

// Kill stops the member without handing over leadership, which is how etcd's test framework stops a member. The
// member's data is kept.
func (member *Member) Kill() {
	member.mutex.Lock()
	process, relay := member.process, member.relay
	member.process, member.relay = nil, nil
	member.mutex.Unlock()
	if process != nil {
		process.Kill()
		select {
		case <-member.Exited():
		case <-time.After(WaitTimeout):
			panic(fmt.Sprintf("member %s outlived SIGKILL", member.name))
		}
	}
	if relay != nil {
		relay.close()
	}
}

// AwaitReady returns once the member has a quorum.
func (member *Member) AwaitReady() error {
	return Await(func() error {
		_, err := member.fetch("/readyz")
		return err
	})
}

// Metric returns the value of the first series with this name and these labels, or an empty string if there is no such
// series.
func (member *Member) Metric(name string, labels ...string) (string, error) {
	page, err := member.fetch("/metrics")
	for _, line := range strings.Split(page, "\n") {
		matches := strings.HasPrefix(line, name+" ") || strings.HasPrefix(line, name+"{")
		for _, label := range labels {
			matches = matches && strings.Contains(line, label)
		}
		if matches {
			return line[strings.LastIndex(line, " ")+1:], nil
		}
	}
	return "", err
}

func (member *Member) fetch(path string) (string, error) {
	client := http.Client{Timeout: 2 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + member.address(metricsPort) + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s of %s: %s: %s", path, member.name, response.Status, body)
	}
	return string(body), err
}
