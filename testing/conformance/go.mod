// This file exists only for go vet. The suites are built in GOPATH mode, where these packages have the same paths.
module epiraft

go 1.19
