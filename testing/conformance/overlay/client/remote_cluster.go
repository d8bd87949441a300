// This file is added to etcd's package integration. It founds a cluster of real processes, and changes that cluster's
// members.

package integration

import (
	"context"
	"errors"
	"fmt"
	"time"

	"epiraft/members"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/testutil"
	"go.etcd.io/etcd/client/pkg/v3/types"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
)

type remoteCluster struct {
	processes *members.Cluster
	// all holds every member, including the members that are hidden from the test.
	all []*member
}

func (remote *remoteCluster) attach(m *member, process *members.Member) {
	m.s = &remoteServer{process: process, cluster: remote}
	remote.all = append(remote.all, m)
}

// Launch founds the cluster. A test that asks for one member gets a cluster of three, of which two are hidden from the
// test. Other sizes are kept, because those tests depend on how many failures lose the quorum.
func (c *cluster) Launch(t testutil.TB) {
	founders := append([]*member{}, c.Members...)
	for len(c.Members) == 1 && len(founders) < 3 {
		founders = append(founders, c.mustNewMember(t, int64(len(founders))))
	}
	processes, err := members.New(t.TempDir(), len(founders), true)
	must(t, err)
	remote := &remoteCluster{processes: processes}
	for index, m := range founders {
		remote.attach(m, processes.Members[index])
	}
	t.Cleanup(processes.Close)
	for _, m := range founders {
		must(t, m.Launch())
	}
	for _, m := range founders {
		m.WaitOK(t)
		m.identify(t)
	}
	c.waitLeader(t, founders)
}

func (c *cluster) Terminate(t testutil.TB) {
	for _, m := range c.Members[0].s.cluster.all {
		m.Terminate(t)
	}
}

// identify waits until the cluster lists the member as started, and copies the member's id and peer URLs from that
// list.
func (m *member) identify(t testutil.TB) {
	must(t, members.Await(func() error {
		return m.s.call(func(limited context.Context, connection *grpc.ClientConn) error {
			list, err := pb.NewClusterClient(connection).MemberList(limited, &pb.MemberListRequest{})
			if err != nil {
				return err
			}
			for _, listed := range list.Members {
				if listed.ID == list.Header.MemberId && len(listed.ClientURLs) > 0 {
					m.s.id = types.ID(listed.ID)
					m.PeerURLs, err = types.NewURLs(listed.PeerURLs)
					return err
				}
			}
			return fmt.Errorf("%s is not listed as started", m.Name)
		})
	}))
}

// waitLeader waits until the running members of `group` agree on a leader within the group, and returns that leader's
// index. If the test sees only one member, that member is reported as the leader.
func (c *cluster) waitLeader(t testutil.TB, group []*member) (index int) {
	must(t, members.Await(func() error {
		leaders := map[uint64]bool{}
		for _, m := range group {
			if !m.s.process.HasExited() {
				leaders[m.s.Lead()] = true
			}
		}
		for index = range group {
			server := group[index].s
			leads := leaders[uint64(server.id)] || c.cfg.Size == 1 && !leaders[0]
			if len(leaders) == 1 && leads && !server.process.HasExited() {
				return server.process.AwaitReady()
			}
		}
		return fmt.Errorf("the members follow %v", leaders)
	}))
	return index
}

func (c *cluster) newcomer(t testutil.TB, peerAddress string) *member {
	remote := c.Members[0].s.cluster
	process, err := remote.processes.Newcomer(peerAddress)
	must(t, err)
	m := c.mustNewMember(t, 0)
	remote.attach(m, process)
	c.Members = append(c.Members, m)
	return m
}

func (c *cluster) join(t testutil.TB, learner bool) *member {
	m := c.newcomer(t, "")
	request := &pb.MemberAddRequest{PeerURLs: []string{"http://" + m.s.process.PeerAddress}, IsLearner: learner}
	must(t, c.Members[0].s.call(func(limited context.Context, connection *grpc.ClientConn) error {
		_, err := pb.NewClusterClient(connection).MemberAdd(limited, request)
		return err
	}))
	must(t, m.Launch())
	must(t, m.s.awaitLeader())
	// Take the id from a status response, because etcd's learners refuse MemberList.
	status, err := m.s.status()
	must(t, err)
	m.s.id = types.ID(status.Header.MemberId)
	return m
}

func (c *cluster) addMember(t testutil.TB) types.URLs {
	m := c.join(t, false)
	m.WaitOK(t)
	m.identify(t)
	return m.PeerURLs
}

func (c *ClusterV3) AddAndLaunchLearnerMember(t testutil.TB) { c.join(t, true) }

func (c *ClusterV3) MustNewMember(t testutil.TB, added *clientv3.MemberAddResponse) *member {
	return c.newcomer(t, types.MustNewURLs(added.Member.PeerURLs)[0].Host)
}

// removeMember removes a member and, like etcd's framework, requires that the removed member stops by itself.
func (c *cluster) removeMember(t testutil.TB, id uint64) error {
	var removed *member
	var others []*member
	for _, m := range c.Members {
		if m.s.id == types.ID(id) {
			removed = m
		} else {
			others = append(others, m)
		}
	}
	err := others[0].s.call(func(limited context.Context, connection *grpc.ClientConn) error {
		_, err := pb.NewClusterClient(connection).MemberRemove(limited, &pb.MemberRemoveRequest{ID: id})
		return err
	})
	if err != nil {
		return err
	}
	select {
	case <-removed.StopNotify():
	case <-time.After(members.WaitTimeout):
		return errors.New("the removed member did not stop")
	}
	removed.Terminate(t)
	c.Members = others
	return nil
}
