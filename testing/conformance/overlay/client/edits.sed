# Edits etcd's integration/cluster.go. It deletes the functions that use an in-process server, which this folder's files replace.
/^func (c \*cluster) \(Launch\|Terminate\|addMember\|addMemberByURL\|removeMember\|waitMembersMatch\|waitLeader\|waitVersion\)(/,/^}/d
/^func (c \*ClusterV3) \(AddAndLaunchLearnerMember\|MustNewMember\|waitMembersMatch\)(/,/^}/d
/^func (m \*member) \(Launch\|Close\|WaitOK\|WaitStarted\|Metric\)(/,/^}/d
s/\*etcdserver\.EtcdServer$/*remoteServer/
# Delete the imports that only the deleted functions used.
/^import (/,/^)/{
    /"\(crypto\/tls\|log\|.*\/httptest\|.*\/tlsutil\|.*\/etcdhttp\|.*\/v2http\|.*\/v3client\|.*\/v3election\|.*\/v3lock\|.*\/v3rpc\|.*\/verify\|.*\/cmux\)"/d
}
# Add the process id to socket names, because tests run side by side and the examples keep their sockets in one folder.
s/^\tport = m\.Name$/& + fmt.Sprint("-", os.Getpid(), "-")/
