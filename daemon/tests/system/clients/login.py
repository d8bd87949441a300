"""Logs in once with python3-etcd3, and keeps working until a line of input says that tokens as old have expired.

The arguments are the endpoint and the CA's certificate.
"""

import os
import select
import sys

import etcd3

host, port = sys.argv[1].split(":")
# gRPC sends no token over a plain connection.
client = etcd3.client(host, int(port), ca_cert=sys.argv[2], user="app", password=os.environ["CLIENT_PASSWORD"])
events, cancel = client.watch("app/key")
lease = client.lease(30)


def work(value):
    client.put("app/key", value, lease=lease)
    assert next(events).value == value
    assert lease.refresh()[0].TTL == 30
    assert client.replace("app/other", "absent", value) is False


work(b"before")
print("ready", flush=True)
while not select.select([sys.stdin], [], [], 0.2)[0]:
    assert client.get("app/key")[0] == b"before"
work(b"after")
cancel()
print("passed")
