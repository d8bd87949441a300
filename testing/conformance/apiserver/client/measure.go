// Measures one apiserver on etcd and one on epiraft, in turns, and prints a Markdown table.

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"sort"
	"strconv"
	"strings"
	"time"
)

const turns = 5

type side struct {
	unit      string
	writer    *writer
	apiserver server
	store     []server
}

func measure() {
	sides := [2]side{
		{unit: "etcd", apiserver: openApiserver("10.0.0.10"), store: members(1, "pki/ca.crt", "pki/client.crt", "pki/client.key")},
		{unit: "epiraft", apiserver: openApiserver("10.0.0.20"), store: members(4, "cluster/ca.pem", "cluster/client.pem", "cluster/client-key.pem")},
	}
	for index := range sides {
		sides[index].writer = &writer{apiserver: sides[index].apiserver}
	}
	row := func(title string, decimals int, sample func(s side, turn int) float64) {
		var samples [2][]float64
		for turn := 0; turn < turns; turn++ {
			for _, index := range []int{turn % 2, 1 - turn%2} {
				samples[index] = append(samples[index], sample(sides[index], turn))
			}
		}
		for _, values := range samples {
			sort.Float64s(values)
			title += fmt.Sprintf(" | %.*f (%.*f to %.*f)", decimals, values[turns/2], decimals, values[0], decimals, values[turns-1])
		}
		fmt.Printf("| %s |\n", title)
	}
	fmt.Printf("\n| median of %d turns (range) | etcd | epiraft |\n|---|---|---|\n", turns)
	row(fmt.Sprintf("creates a second, %d clients", concurrentClients), 0, side.createRate)
	row(fmt.Sprintf("list of %d objects in pages of 500, s", objectCount), 2, func(s side, _ int) float64 { return s.listSeconds(500) })
	row(fmt.Sprintf("list of %d objects, whole, s", objectCount), 2, func(s side, _ int) float64 { return s.listSeconds(0) })
	row("pause in creates when the leader is killed, s", 2, side.pauseSeconds)
	fmt.Println()
	for _, s := range sides {
		histories := s.writer.finished()
		kept := checkKept(s.apiserver, histories)
		fmt.Printf("ok: %s kept all %d creates that it acknowledged around the kills; %d others failed\n", s.unit, kept, len(histories)-kept)
	}
}

// createRate creates this turn's share of the objects that are listed later, and returns the rate of creation.
func (s side) createRate(turn int) float64 {
	const count = objectCount / turns
	began := time.Now()
	fill(s.apiserver, "configmaps", turn*count, count)
	return count / time.Since(began).Seconds()
}

// listSeconds times a list, without the time that this client spends decoding the pages. A limit of 0 means that the
// list is not paged.
func (s side) listSeconds(limit int) (seconds float64) {
	readsBefore, pages, items := s.listsFromStore(), 0, 0
	for token := ""; pages == 0 || token != ""; pages++ {
		var text bytes.Buffer
		began := time.Now()
		path := fmt.Sprint(collection("configmaps", "still"), "?limit=", limit, "&continue=", url.QueryEscape(token))
		must(s.apiserver.call("GET", path, nil, &text))
		seconds += time.Since(began).Seconds()
		var page struct {
			Metadata struct{ Continue string }
			Items    []struct{}
		}
		must(json.Unmarshal(text.Bytes(), &page))
		token, items = page.Metadata.Continue, items+len(page.Items)
	}
	if reads := s.listsFromStore() - readsBefore; items != objectCount || reads < pages {
		fail("a list on %s had %d objects in %d pages, and read from the store %d times", s.unit, items, pages, reads)
	}
	return seconds
}

// listsFromStore returns how many range requests for config maps the apiserver reports having sent to its store.
func (s side) listsFromStore() (count int) {
	var text bytes.Buffer
	must(s.apiserver.call("GET", "/metrics", nil, &text))
	counter := regexp.MustCompile(`(?i)etcd_request_duration_seconds_count\{[^}]*operation="list",[^}]*configmap[^}]*\} (\d+)`)
	if match := counter.FindStringSubmatch(text.String()); match != nil {
		count, _ = strconv.Atoi(match[1])
	}
	return count
}

func (s side) pauseSeconds(int) float64 {
	machine := "root@" + strings.TrimSuffix(leader(s.store).address, ":2379")
	stop := every(10*time.Millisecond, func(int) { _, _ = s.writer.write("configmaps", "ADDED") })
	pause := s.writer.outage(func() { execute("ssh", machine, "systemctl kill", s.unit) })
	execute("ssh", machine, "systemctl enable --now", s.unit)
	stop()
	leader(s.store)
	return pause.Seconds()
}
