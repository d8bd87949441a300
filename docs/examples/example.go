// Writes a key, reads it, replaces it in a txn, and watches both changes. The argument is a member's HOST:PORT.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

const key = "example/go"

func main() {
	if len(os.Args) < 2 {
		log.Fatal("give at least one endpoint, such as 127.0.0.1:2379")
	}
	client, err := clientv3.New(clientv3.Config{Endpoints: os.Args[1:], DialTimeout: 5 * time.Second})
	check(err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()

	_, err = client.Put(ctx, key, "hello")
	check(err)
	found, err := client.Get(ctx, key)
	check(err)
	fmt.Printf("get: %s\n", found.Kvs[0].Value)

	// Replace the value only if no other client has changed it since the read.
	revision := found.Kvs[0].ModRevision
	unchanged := clientv3.Compare(clientv3.ModRevision(key), "=", revision)
	txn, err := client.Txn(ctx).If(unchanged).Then(clientv3.OpPut(key, "goodbye")).Commit()
	check(err)
	if !txn.Succeeded {
		log.Fatal("another client changed the key")
	}

	// A watch can start in the past, so this one sees both writes.
	for response := range client.Watch(ctx, key, clientv3.WithRev(revision)) {
		check(response.Err())
		for _, event := range response.Events {
			fmt.Printf("watch: %s\n", event.Kv.Value)
			if event.Kv.ModRevision == txn.Header.Revision {
				return
			}
		}
	}
	log.Fatal("the watch ended early")
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
