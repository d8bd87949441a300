# Edits Kubernetes' testserver/test_server.go, so that RunEtcd's client dials real processes.
/embed\.StartEtcd(/,/^\t}()$/c\	urls := startMembers(t, cfg)
s/\(Endpoints: *\).*/\1urls,/
# The ports that it probes go unused, and must not be opened beyond loopback.
s/":0"/"127.0.0.1:0"/
