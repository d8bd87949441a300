// Logs in with the npm `etcd3` client, and works before and after a line of input says that its token has expired.
// The arguments are the endpoint and the CA's certificate.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import process from "node:process";
import { Etcd3, EtcdPermissionDeniedError } from "etcd3";

const options = {
  hosts: process.argv[2],
  credentials: { rootCertificate: readFileSync(process.argv[3]) },
  auth: { username: "app", password: process.env.CLIENT_PASSWORD },
};
const [client, idle] = [new Etcd3(options), new Etcd3(options)];
await idle.get("app/key").string();
const watcher = await client.watch().key("app/key").create();
const lease = client.lease(30);

async function work(value) {
  const seen = once(watcher, "put");
  await lease.put("app/key").value(value);
  assert.equal((await seen)[0].value.toString(), value);
  assert.equal((await lease.keepaliveOnce()).TTL, "30");
  await (await client.lock("app/lock").acquire()).release();
  await assert.rejects(client.get("other").string(), EtcdPermissionDeniedError);
}

await work("before");
process.stdout.write("ready\n");
await once(process.stdin, "data");
await work("after");

// The library logs in again only for a call that is no stream. Until then it reopens a watch with the old token.
const late = idle.watch().key("app/key").watcher();
assert.match((await once(late, "disconnected"))[0].message, /invalid auth token/);
await Promise.all([once(late, "connected"), idle.get("app/key").string()]);
process.stdout.write("passed\n", () => process.exit(0));
