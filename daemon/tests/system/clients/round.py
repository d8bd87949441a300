"""A put, watch, lease and lock round with python3-etcd3, against the endpoint in the first argument."""

import sys

import etcd3

host, port = sys.argv[1].split(":")
client = etcd3.client(host, int(port))
events, cancel = client.watch_prefix("python/")

client.put("python/key", "tea")
assert client.get("python/key")[0] == b"tea"
assert next(events).value == b"tea"

lease = client.lease(30)
client.put("python/leased", "for now", lease=lease)
assert lease.refresh()[0].TTL == 30
assert list(lease.keys) == [b"python/leased"]
lease.revoke()
assert next(events).value == b"for now"
deleted = next(events)
assert isinstance(deleted, etcd3.events.DeleteEvent) and deleted.key == b"python/leased"
cancel()

first, second = client.lock("python"), client.lock("python")
assert first.acquire() and first.is_acquired()
assert not second.acquire(timeout=0)
assert first.release()
assert second.acquire() and not first.is_acquired()
print("passed")
