// A relay in front of a member's peer port, which lets tests partition a cluster without root. It relays TCP for etcd
// and UDP for epiraft.

package members

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
)

type relay struct {
	member *Member
	// peers holds the members that can be cut off from this member: those that existed when this member started.
	peers []*Member

	mutex   sync.Mutex
	sockets []io.Closer
	closed  bool
}

// SetCut cuts or restores, in both directions, the links that `other` has opened to this member.
func (member *Member) SetCut(other *Member, cut bool) {
	member.mutex.Lock()
	defer member.mutex.Unlock()
	member.cutFrom[other] = cut
}

func (member *Member) isCutFrom(other *Member) bool {
	member.mutex.Lock()
	defer member.mutex.Unlock()
	return member.cutFrom[other]
}

func newRelay(member *Member) (*relay, error) {
	relay := &relay{member: member, peers: member.cluster.Members}
	listener, err := net.Listen("tcp", member.PeerAddress)
	if err != nil {
		return nil, err
	}
	relay.own(listener)
	socket, err := net.ListenPacket("udp", member.PeerAddress)
	if err != nil {
		relay.close()
		return nil, err
	}
	relay.own(socket)
	widen(socket)
	go relay.acceptStreams(listener)
	go relay.passDatagrams(socket)
	return relay, nil
}

// own registers a socket to be closed when the relay closes.
func (relay *relay) own(socket io.Closer) {
	relay.mutex.Lock()
	defer relay.mutex.Unlock()
	relay.sockets = append(relay.sockets, socket)
	if relay.closed {
		socket.Close()
	}
}

func (relay *relay) close() {
	relay.mutex.Lock()
	defer relay.mutex.Unlock()
	relay.closed = true
	for _, socket := range relay.sockets {
		socket.Close()
	}
}

func (relay *relay) acceptStreams(listener net.Listener) {
	for {
		outer, err := listener.Accept()
		if err != nil {
			return
		}
		relay.own(outer)
		go relay.passStream(outer)
	}
}

// passStream forwards one TCP connection to the member. A cut closes the connection, because a stream cannot drop bytes
// and continue.
func (relay *relay) passStream(outer net.Conn) {
	defer outer.Close()
	inner, err := net.DialTimeout("tcp", relay.member.peerListenAddress(), WaitTimeout)
	if err != nil {
		return
	}
	relay.own(inner)

	// Identify the sender by the peer URL in the headers of its Raft request, because etcd may dial from any address.
	head := make([]byte, 4096)
	length, _ := outer.Read(head)
	var sender *Member
	for _, peer := range relay.peers {
		if bytes.Contains(head[:length], []byte("X-Peerurls: http://"+peer.PeerAddress)) {
			sender = peer
		}
	}
	pass := func(to net.Conn, from io.Reader) {
		defer to.Close()
		buffer := make([]byte, 1<<16)
		for {
			length, err := from.Read(buffer)
			if err != nil || relay.member.isCutFrom(sender) {
				return
			}
			if _, err := to.Write(buffer[:length]); err != nil {
				return
			}
		}
	}
	go pass(outer, inner)
	pass(inner, io.MultiReader(bytes.NewReader(head[:length]), outer))
}

// passDatagrams forwards UDP datagrams to the member. Each sender gets its own socket toward the member, so that
// replies can be routed back to that sender.
func (relay *relay) passDatagrams(outer net.PacketConn) {
	inners := map[string]net.Conn{}
	buffer := make([]byte, 1<<16)
	for {
		length, source, err := outer.ReadFrom(buffer)
		if err != nil {
			return
		}
		var sender *Member
		for _, peer := range relay.peers {
			if strings.HasPrefix(source.String(), peer.host+":") {
				sender = peer
			}
		}
		inner := inners[source.String()]
		if inner == nil {
			if inner, err = net.Dial("udp", relay.member.peerListenAddress()); err != nil {
				continue
			}
			relay.own(inner)
			inners[source.String()] = inner
			widen(inner)
			go relay.passAnswers(inner, outer, source, sender)
		}
		if !relay.member.isCutFrom(sender) {
			inner.Write(buffer[:length])
		}
	}
}

func (relay *relay) passAnswers(inner net.Conn, outer net.PacketConn, source net.Addr, sender *Member) {
	buffer := make([]byte, 1<<16)
	for {
		length, err := inner.Read(buffer)
		// Stop only when the socket is closed. Any other error just means that the member's port was not open yet.
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil && !relay.member.isCutFrom(sender) {
			outer.WriteTo(buffer[:length], source)
		}
	}
}

// widen requests the same receive buffer size as epiraft does, so that the relay drops no more of a burst than a member
// would.
func widen(socket any) { socket.(*net.UDPConn).SetReadBuffer(4 << 20) }
