// Prints a suite's report: the counts of outcomes, the names of the tests that need attention, and the verdict.

package main

import (
	"fmt"
	"io"
)

type report struct {
	// expected maps each test that may fail on epiraft to the reason.
	expected map[string]string
	leftOut  int
}

// write prints the report and returns whether the suite passed. A suite passes if at least one test passed on etcd, and
// every test that passed on etcd also passed on epiraft or is listed as an expected failure.
func (report report) write(output io.Writer, tests []*test) bool {
	var onEtcd, onBoth int
	var unexpected, listed, mended, late, uncounted []string
	others := map[outcome]int{}
	for _, test := range tests {
		if !test.etcd.isPass() {
			others[test.etcd]++
			if test.etcd == failed || test.etcd == timedOut {
				uncounted = append(uncounted, test.name)
			}
			continue
		}
		onEtcd++
		reason := report.expected[test.name]
		switch {
		case test.epiraft.isPass():
			onBoth++
			if reason != "" {
				mended = append(mended, test.name)
			}
		case reason != "":
			listed = append(listed, test.name+": "+reason)
		default:
			unexpected = append(unexpected, fmt.Sprintf("%s %s: see %s", test.name, test.epiraft, test.path("epiraft", "")))
		}
		if test.etcd == passedLate {
			late = append(late, test.name+" on etcd")
		}
		if test.epiraft == passedLate {
			late = append(late, test.name+" on epiraft")
		}
	}

	fmt.Fprintf(output, "%s: %d tests pass on etcd, and %d of those on epiraft\n", *suite, onEtcd, onBoth)
	fmt.Fprintf(output, "  not counted: %d left out, %d skip themselves, %d use no server, %d fail on etcd\n",
		report.leftOut, others[skipped], others[serverless], len(uncounted))
	section := func(title string, lines []string) {
		if len(lines) > 0 {
			fmt.Fprintf(output, "  %s:\n", title)
		}
		for _, line := range lines {
			fmt.Fprintf(output, "    %s\n", line)
		}
	}
	section("fail on etcd", uncounted)
	section("passed only at a later try", late)
	section("fail on epiraft, as expected", listed)
	section("now pass, and can leave expected-failures", mended)
	section("FAIL on epiraft", unexpected)
	if onEtcd == 0 {
		fmt.Fprintln(output, "  FAIL: no test was compared")
	}
	return onEtcd > 0 && len(unexpected) == 0
}
