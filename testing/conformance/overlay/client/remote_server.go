// This file is added to etcd's package integration. It replaces the in-process server object with one that queries a
// real process.

package integration

import (
	"context"
	"crypto/tls"
	"errors"

	"epiraft/members"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/config"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

type remoteServer struct {
	// This field is always nil. It lets the tests that use the server's internals compile. Those tests are listed in the
	// file left-out, and are never run.
	*etcdserver.EtcdServer
	Cfg config.ServerConfig

	process *members.Member
	cluster *remoteCluster
	id      types.ID
	// tls is nil if the client port is plain.
	tls *tls.Config
	// entrance forwards the socket that the test's clients dial to the member's client port.
	entrance *bridge
}

// call opens a separate connection to the member, so that the faults which the test has injected do not affect the
// call.
func (server *remoteServer) call(use func(context.Context, *grpc.ClientConn) error) error {
	security := insecure.NewCredentials()
	if server.tls != nil {
		security = credentials.NewTLS(server.tls)
	}
	connection, err := grpc.Dial(server.process.ClientAddress(), grpc.WithTransportCredentials(security), grpc.WithNoProxy())
	if err != nil {
		return err
	}
	defer connection.Close()
	limited, cancel := context.WithTimeout(context.Background(), RequestWaitTimeout)
	defer cancel()
	return use(limited, connection)
}

func (server *remoteServer) status() (status *pb.StatusResponse, err error) {
	err = server.call(func(limited context.Context, connection *grpc.ClientConn) error {
		status, err = pb.NewMaintenanceClient(connection).Status(limited, &pb.StatusRequest{})
		return err
	})
	return status, err
}

func (server *remoteServer) Alarm(_ context.Context, request *pb.AlarmRequest) (response *pb.AlarmResponse, err error) {
	err = server.call(func(limited context.Context, connection *grpc.ClientConn) error {
		response, err = pb.NewMaintenanceClient(connection).Alarm(limited, request)
		return err
	})
	return response, err
}

func (server *remoteServer) ID() types.ID { return server.id }

// Lead returns the leader's id, or 0 if the member knows no leader or does not answer.
func (server *remoteServer) Lead() uint64 {
	status, _ := server.status()
	return status.GetLeader()
}

func (server *remoteServer) StopNotify() <-chan struct{} { return server.process.Exited() }

func (server *remoteServer) ReadyNotify() <-chan struct{} {
	ready := make(chan struct{})
	go func() {
		if server.awaitLeader() == nil {
			close(ready)
		}
	}()
	return ready
}

func (server *remoteServer) awaitLeader() error {
	return members.Await(func() error {
		status, err := server.status()
		if err == nil && status.Leader == 0 {
			return errors.New("the member knows no leader")
		}
		return err
	})
}

func (server *remoteServer) CutPeer(id types.ID) { server.setCut(id, true) }

func (server *remoteServer) MendPeer(id types.ID) { server.setCut(id, false) }

func (server *remoteServer) PauseSending() { server.setIsolated(true) }

func (server *remoteServer) ResumeSending() { server.setIsolated(false) }

func (server *remoteServer) setCut(id types.ID, cut bool) {
	for _, other := range server.cluster.all {
		if other.s.id == id {
			server.process.SetCut(other.s.process, cut)
			other.s.process.SetCut(server.process, cut)
		}
	}
}

func (server *remoteServer) setIsolated(isolated bool) {
	for _, other := range server.cluster.all {
		server.setCut(other.s.id, isolated)
	}
}
