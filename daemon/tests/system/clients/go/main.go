// Keeps etcd's Go client at work, and exits at its first failure.
//
// The arguments are the kind of work, "leases", "writes" or "session", and the endpoints. For each line of its input
// the program checks that the work goes on, and then prints "passed" and that line. It ends with its input. It logs in
// if CLIENT_USER and CLIENT_PASSWORD are set.
package main

import (
	"bufio"
	"fmt"
	"log"
	"os"
	"time"

	"go.etcd.io/etcd/clientv3"
)

const pollInterval = 20 * time.Millisecond

// Each of these functions starts one kind of work, and returns a function that checks its progress.
var kinds = map[string]func(*clientv3.Client) func(){"leases": holdLeases, "writes": keepWriting, "session": holdSession}

func main() {
	client, err := clientv3.New(clientv3.Config{
		Endpoints:   os.Args[2:],
		DialTimeout: 10 * time.Second,
		Username:    os.Getenv("CLIENT_USER"),
		Password:    os.Getenv("CLIENT_PASSWORD"),
	})
	must("connecting", err)
	check := kinds[os.Args[1]](client)
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		check()
		fmt.Println("passed", input.Text())
	}
}

func must(what string, err error) {
	if err != nil {
		log.Fatalf("%s: %v", what, err)
	}
}
