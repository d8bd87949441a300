# Edits Kubernetes' testserver/test_server.go, so that RunEtcd's client dials real processes.
/embed\.StartEtcd(/,/^\t}()$/c\	urls := startMembers(t, cfg)
s/\(Endpoints: *\).*/\1urls,/
# The test server probes for free ports, which go unused. Keep those probes on loopback.
s/":0"/"127.0.0.1:0"/
