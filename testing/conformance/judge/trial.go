// Runs each test in a separate process, so that a panic or a hang does not affect other tests.

package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"epiraft/members"
)

const timeLimit = 4 * time.Minute

type outcome string

const (
	passed     outcome = "passed"
	passedLate outcome = "passed at a later try"
	failed     outcome = "failed"
	timedOut   outcome = "timed out"
	skipped    outcome = "skipped"
	serverless outcome = "used no server"
)

func (result outcome) isPass() bool { return result == passed || result == passedLate }

type test struct {
	folder, function string
	// name is PACKAGE.FUNCTION, where the package is the last part of the folder.
	name          string
	etcd, epiraft outcome
}

// command prepares a run of a folder's test binary. The binary is killed when this process ends, or soon after the
// binary's own time limit.
func command(folder string, arguments ...string) (*exec.Cmd, context.CancelFunc) {
	limited, cancel := context.WithTimeout(context.Background(), timeLimit+10*time.Second)
	command := exec.CommandContext(limited, filepath.Join(*cache, "tests", filepath.Base(folder)+".test"), arguments...)
	command.Dir = folder
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return command, cancel
}

func listTests(folder string) (tests []*test) {
	command, cancel := command(folder, "-test.list=.")
	defer cancel()
	output, err := command.CombinedOutput()
	for _, function := range regexp.MustCompile(`(?m)^(Test|Example)\w*$`).FindAllString(string(output), -1) {
		tests = append(tests, &test{folder: folder, function: function, name: filepath.Base(folder) + "." + function})
	}
	if err != nil || len(tests) == 0 {
		must(fmt.Errorf("%s lists no tests (%v): %s", folder, err, output))
	}
	return tests
}

// compare runs the test on etcd, and runs it on epiraft only if it passed on etcd.
func (test *test) compare(expectedToFail bool) {
	if saved, err := os.ReadFile(test.path("etcd", "outcome")); err == nil && *reuseControl {
		test.etcd = outcome(saved)
	} else {
		test.etcd = test.run("etcd", tries)
	}
	if test.etcd.isPass() && expectedToFail {
		test.epiraft = test.run("epiraft", 1)
	} else if test.etcd.isPass() {
		test.epiraft = test.run("epiraft", tries)
	}
}

func (test *test) path(server, file string) string {
	return filepath.Join(*cache, "results", server, test.name, file)
}

func (test *test) run(server string, tries int) outcome {
	must(os.RemoveAll(test.path(server, "")))
	must(os.MkdirAll(test.path(server, ""), 0o755))
	result := test.try(server, 1)
	for try := 2; try <= tries && result == failed; try++ {
		if result = test.try(server, try); result == passed {
			result = passedLate
		}
	}
	must(os.WriteFile(test.path(server, "outcome"), []byte(result), 0o644))
	return result
}

func (test *test) try(server string, try int) outcome {
	log, err := os.Create(test.path(server, fmt.Sprint(try, ".log")))
	must(err)
	defer log.Close()
	temporary, err := os.MkdirTemp("", "conformance")
	must(err)
	defer os.RemoveAll(temporary)

	command, cancel := command(test.folder, "-test.v", "-test.run=^"+test.function+"$", "-test.timeout="+timeLimit.String())
	defer cancel()
	command.Env = append(os.Environ(), "CONFORMANCE_SERVER="+server, "TMPDIR="+temporary)
	command.Stdout, command.Stderr = log, log
	started := time.Now()
	failure := command.Run()
	output, err := os.ReadFile(log.Name())
	must(err)
	says := func(text string) bool { return bytes.Contains(output, []byte(text)) }
	switch {
	case time.Since(started) >= timeLimit:
		return timedOut
	case failure != nil:
		return failed
	case says("--- SKIP: " + test.function + " "):
		return skipped
	case !says("--- PASS: " + test.function + " "):
		return failed
	case !says(members.Announcement):
		return serverless
	}
	return passed
}
