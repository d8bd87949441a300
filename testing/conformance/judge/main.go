// Judge runs one suite's tests against etcd and against epiraft, and reports where the outcomes differ. Its arguments
// are the folders of the suite's packages.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
)

var (
	suite        = flag.String("suite", "", "the suite's name, for the report")
	lists        = flag.String("lists", "", "the folder with expected-failures and left-out")
	cache        = flag.String("cache", "", "the folder with the built tests, under which logs and outcomes are kept")
	match        = flag.String("match", "", "run only the tests whose PACKAGE.NAME matches this expression")
	jobs         = flag.Int("jobs", 1, "how many tests run at once")
	reuseControl = flag.Bool("reuse-control", false, "take etcd's outcomes from an earlier run, where there are any")
)

// How many times a failing test is tried, on either server. Many tests allow only milliseconds for an election, and so
// fail by chance.
const tries = 3

func main() {
	log.SetFlags(0)
	log.SetPrefix("conformance: ")
	flag.Parse()
	if *jobs < 1 {
		log.Fatal("--jobs must be at least 1")
	}
	filter, err := regexp.Compile(*match)
	must(err)
	expected, leftOut := readList("expected-failures"), readList("left-out")

	report := report{expected: expected}
	var chosen []*test
	for _, folder := range flag.Args() {
		for _, test := range listTests(folder) {
			if !filter.MatchString(test.name) {
				continue
			}
			if leftOut[test.name] != "" {
				report.leftOut++
			} else {
				chosen = append(chosen, test)
			}
		}
	}

	queue := make(chan *test)
	var workers sync.WaitGroup
	for worker := 0; worker < *jobs; worker++ {
		workers.Add(1)
		go func() {
			defer workers.Done()
			for test := range queue {
				test.compare(expected[test.name] != "")
			}
		}()
	}
	for _, test := range chosen {
		queue <- test
	}
	close(queue)
	workers.Wait()

	if !report.write(os.Stdout, chosen) {
		os.Exit(1)
	}
}

// readList reads a list of tests, and maps the name of each test to the reason given for it.
func readList(name string) map[string]string {
	text, err := os.ReadFile(filepath.Join(*lists, name))
	must(err)
	reasons := map[string]string{}
	for _, line := range strings.Split(string(text), "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		test, reason, _ := strings.Cut(line, " ")
		if reasons[test] = strings.TrimSpace(reason); reasons[test] == "" {
			must(fmt.Errorf("%s gives no reason for %s", name, test))
		}
	}
	return reasons
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
