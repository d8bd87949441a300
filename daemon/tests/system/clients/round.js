// A put, watch, lease and lock round with the npm `etcd3` client, against the endpoint in the first argument.
import assert from "node:assert/strict";
import { once } from "node:events";
import process from "node:process";
import { Etcd3, EtcdLockFailedError } from "etcd3";

const client = new Etcd3({ hosts: process.argv[2] });
const watcher = await client.watch().prefix("node/").create();

const put = once(watcher, "put");
await client.put("node/key").value("tea");
assert.equal(await client.get("node/key").string(), "tea");
assert.equal((await put)[0].value.toString(), "tea");

const lease = client.lease(30);
await lease.put("node/leased").value("for now");
assert.equal((await lease.keepaliveOnce()).TTL, "30");
const deleted = once(watcher, "delete");
await lease.revoke();
assert.equal((await deleted)[0].key.toString(), "node/leased");
assert.equal(await client.get("node/leased").string(), null);

const lock = await client.lock("node-lock").acquire();
await assert.rejects(client.lock("node-lock").acquire(), EtcdLockFailedError);
await lock.release();
await (await client.lock("node-lock").acquire()).release();

await watcher.cancel();
client.close();
// The library leaves timers behind, which would keep the process for half a minute.
process.stdout.write("passed\n", () => process.exit(0));
