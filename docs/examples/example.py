"""Writes a key, reads it, replaces it in a txn, and watches both changes. The argument is a member's HOST:PORT."""

import sys
from itertools import islice

import etcd3

KEY = "example/python"


def main(endpoint: str) -> None:
    host, port = endpoint.rsplit(":", 1)
    client = etcd3.client(host, int(port), timeout=10)

    client.put(KEY, "hello")
    value, metadata = client.get(KEY)
    print("get:", value.decode())

    # Replace the value only if no other client has changed it since the read.
    succeeded, _ = client.transaction(
        compare=[client.transactions.mod(KEY) == metadata.mod_revision],
        success=[client.transactions.put(KEY, "goodbye")],
        failure=[],
    )
    if not succeeded:
        sys.exit("another client changed the key")

    # A watch can start in the past, so this one sees both writes.
    events, cancel = client.watch(KEY, start_revision=metadata.mod_revision)
    for event in islice(events, 2):
        print("watch:", event.value.decode())
    cancel()


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("give one endpoint, such as 127.0.0.1:2379")
    main(sys.argv[1])
