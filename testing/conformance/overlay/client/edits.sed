# Edits etcd's integration/cluster.go: what runs or asks a server in the test's process gives way to this folder's files.
/^func (c \*cluster) \(Launch\|Terminate\|addMember\|addMemberByURL\|removeMember\|waitMembersMatch\|waitLeader\|waitVersion\)(/,/^}/d
/^func (c \*ClusterV3) \(AddAndLaunchLearnerMember\|MustNewMember\|waitMembersMatch\)(/,/^}/d
/^func (m \*member) \(Launch\|Close\|WaitOK\|WaitStarted\|Metric\)(/,/^}/d
s/\*etcdserver\.EtcdServer$/*remoteServer/
# The imports that only those functions used.
/^import (/,/^)/{
    /"\(crypto\/tls\|log\|.*\/httptest\|.*\/tlsutil\|.*\/etcdhttp\|.*\/v2http\|.*\/v3client\|.*\/v3election\|.*\/v3lock\|.*\/v3rpc\|.*\/verify\|.*\/cmux\)"/d
}
# Tests run side by side, and the examples keep their sockets in one folder.
s/^\tport = m\.Name$/& + fmt.Sprint("-", os.Getpid(), "-")/
