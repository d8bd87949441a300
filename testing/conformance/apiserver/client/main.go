// This program is the client of kube-apiserver in the parts `kubernetes` and `measure`. It runs in the part's folder,
// inside the part's namespaces.
package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"time"
)

const objectCount = 20000

func main() {
	switch os.Args[len(os.Args)-1] {
	case "moves":
		moves()
	case "measure":
		measure()
	default:
		fail("usage: client moves|measure")
	}
}

func fail(format string, arguments ...any) {
	fmt.Fprintf(os.Stderr, "FAILED: "+format+"\n", arguments...)
	os.Exit(1)
}

func must(err error) {
	if err != nil {
		fail("%v", err)
	}
}

// eventually repeats an attempt until it succeeds, for at most five minutes.
func eventually(what string, attempt func() error) {
	deadline := time.Now().Add(5 * time.Minute)
	for err := attempt(); err != nil; err = attempt() {
		if time.Now().After(deadline) {
			fail("waited in vain until %s: %v", what, err)
		}
		time.Sleep(200 * time.Millisecond)
	}
}

func execute(program string, arguments ...string) {
	command := exec.Command(program, arguments...)
	command.Stdout, command.Stderr = os.Stdout, os.Stderr
	if err := command.Run(); err != nil {
		fail("%s: %v", command, err)
	}
}

// A server is an endpoint that takes JSON over mutual TLS: either an apiserver or a member of a store.
type server struct {
	address string
	client  *http.Client
	timeout time.Duration
}

func connect(address, authority, certificate, key string) server {
	pair, err := tls.LoadX509KeyPair(certificate, key)
	must(err)
	text, err := os.ReadFile(authority)
	must(err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	settings := &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}}
	transport := &http.Transport{TLSClientConfig: settings, ForceAttemptHTTP2: true, DisableCompression: true}
	return server{address, &http.Client{Transport: transport}, time.Minute}
}

// open sends a request, and returns the body of the response if the request succeeded.
func (s server) open(deadline context.Context, method, path string, body any) (io.ReadCloser, error) {
	var text []byte
	if body != nil {
		text, _ = json.Marshal(body)
	}
	request, err := http.NewRequestWithContext(deadline, method, "https://"+s.address+path, bytes.NewReader(text))
	must(err)
	request.Header.Set("Content-Type", "application/json")
	response, err := s.client.Do(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode >= 300 {
		defer response.Body.Close()
		text, _ = io.ReadAll(response.Body)
		return nil, fmt.Errorf("%s %s%s: %s: %s", method, s.address, path, response.Status, text)
	}
	return response.Body, nil
}

// call sends a request, and decodes the JSON response into `answer`. If `answer` is a writer, the response is copied to
// it instead.
func (s server) call(method, path string, body, answer any) error {
	deadline, cancel := context.WithTimeout(context.Background(), s.timeout)
	defer cancel()
	stream, err := s.open(deadline, method, path, body)
	if err != nil {
		return err
	}
	defer stream.Close()
	if output, isWriter := answer.(io.Writer); isWriter {
		_, err = io.Copy(output, stream)
		return err
	}
	return json.NewDecoder(stream).Decode(answer)
}
