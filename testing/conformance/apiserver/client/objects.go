// Builds, creates and lists Kubernetes objects.

package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
)

const concurrentClients = 32

// The kinds of object to test. The apiserver serves watches of events from the store, and watches of the other kinds
// from its cache. Events are attached to leases.
var kinds = []string{"configmaps", "events", "pods", "secrets"}

type fields = map[string]any

type metadata struct {
	Name     string
	Revision int64 `json:"resourceVersion,string"`
}

// An object holds the parts of a Kubernetes object that the checks need. Two objects are equal if their content is
// equal.
type object struct {
	metadata
	digest [sha256.Size]byte
}

func (o *object) UnmarshalJSON(text []byte) error {
	var head struct{ Metadata metadata }
	var content fields
	if err := json.Unmarshal(text, &head); err != nil {
		return err
	}
	must(json.Unmarshal(text, &content))
	// Ignore these two fields, because the items of a list lack them.
	delete(content, "kind")
	delete(content, "apiVersion")
	text, _ = json.Marshal(content)
	*o = object{head.Metadata, sha256.Sum256(text)}
	return nil
}

// manifest describes an object with about 500 bytes of payload. If a revision is given, the manifest is an update of
// the object at that revision.
func manifest(kind, namespace, name string, revision int64) fields {
	text := strings.Repeat(fmt.Sprintf("%x", sha256.Sum256([]byte(fmt.Sprint(name, revision)))), 8)
	body := map[string]fields{
		"configmaps": {"data": fields{"text": text}},
		"events":     {"message": text, "involvedObject": fields{"kind": "Pod", "namespace": namespace, "name": name}},
		"pods":       {"spec": fields{"containers": []fields{{"name": "main", "image": "none", "args": []string{text}}}}},
		"secrets":    {"stringData": fields{"text": text}},
	}[kind]
	head := fields{"name": name}
	if revision != 0 {
		head["resourceVersion"] = fmt.Sprint(revision)
	}
	body["metadata"] = head
	return body
}

func collection(kind, namespace string) string {
	return "/api/v1/namespaces/" + namespace + "/" + kind
}

// openApiserver waits until the apiserver is ready, and creates the namespaces `still` and `live`.
func openApiserver(host string) server {
	apiserver := connect(host+":6443", "pki/ca.crt", "pki/client.crt", "pki/client.key")
	eventually("the apiserver is ready", func() error { return apiserver.call("GET", "/readyz", nil, io.Discard) })
	for _, name := range []string{"still", "live"} {
		must(apiserver.call("POST", "/api/v1/namespaces", fields{"metadata": fields{"name": name}}, io.Discard))
	}
	return apiserver
}

// fill creates `count` objects in the namespace `still`, numbered from `first`.
func fill(apiserver server, kind string, first, count int) {
	var taken atomic.Int64
	var clients sync.WaitGroup
	for client := 0; client < concurrentClients; client++ {
		clients.Add(1)
		go func() {
			defer clients.Done()
			for number := int(taken.Add(1)); number <= count; number = int(taken.Add(1)) {
				body := manifest(kind, "still", fmt.Sprint("object-", first+number-1), 0)
				must(apiserver.call("POST", collection(kind, "still"), body, io.Discard))
			}
		}()
	}
	clients.Wait()
}

// list returns the objects of one kind and the list's revision. The request names no resourceVersion, so the apiserver
// reads from the store.
func list(apiserver server, kind, namespace string) (map[string]object, int64) {
	var answer struct {
		Metadata metadata
		Items    []object
	}
	eventually("a list succeeds", func() error { return apiserver.call("GET", collection(kind, namespace), nil, &answer) })
	objects := map[string]object{}
	for _, item := range answer.Items {
		objects[item.Name] = item
	}
	return objects, answer.Metadata.Revision
}

// mustMatch compares two maps, and fails at the first difference.
func mustMatch[Value comparable](what string, found, expected map[string]Value) {
	for name, value := range expected {
		if found[name] != value {
			fail("%s: %s is %+v, and should be %+v", what, name, found[name], value)
		}
	}
	if len(found) != len(expected) {
		fail("%s: there are %d, and should be %d", what, len(found), len(expected))
	}
}
