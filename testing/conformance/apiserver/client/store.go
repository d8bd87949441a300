// Queries a store's members directly, through the JSON gateway that both etcd and epiraft serve.

package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
)

type entry struct {
	created, modified, version, lease int64
	digest                            [sha256.Size]byte
}

// members returns clients of the three members whose addresses start at 10.0.0.`first`.
func members(first int, authority, certificate, key string) (all []server) {
	for number := first; number < first+3; number++ {
		all = append(all, connect(fmt.Sprintf("10.0.0.%d:2379", number), authority, certificate, key))
	}
	return all
}

// dump reads every key at a revision.
func dump(member server, revision int64) map[string]entry {
	entries := map[string]entry{}
	for from, more := []byte{0}, true; more; {
		var page struct {
			More bool
			Kvs  []struct {
				Key, Value []byte
				Created    int64 `json:"create_revision,string"`
				Modified   int64 `json:"mod_revision,string"`
				Version    int64 `json:",string"`
				Lease      int64 `json:",string"`
			}
		}
		request := fields{"key": from, "range_end": []byte{0}, "revision": revision, "limit": 2000}
		eventually("a member answers a range", func() error { return member.call("POST", "/v3/kv/range", request, &page) })
		for _, pair := range page.Kvs {
			entries[string(pair.Key)] = entry{pair.Created, pair.Modified, pair.Version, pair.Lease, sha256.Sum256(pair.Value)}
			from = append(pair.Key, 0)
		}
		more = page.More
	}
	return entries
}

// grantedSeconds returns the TTL with which a lease was granted, or 0 if the lease does not exist.
func grantedSeconds(member server, lease int64) int64 {
	var answer struct {
		GrantedTTL int64 `json:",string"`
	}
	must(member.call("POST", "/v3/lease/timetolive", fields{"ID": fmt.Sprint(lease)}, &answer))
	return answer.GrantedTTL
}

// leader waits until every member serves a linearizable read and one member is the leader, and returns that member.
func leader(all []server) (found server) {
	eventually("the store has a leader", func() error {
		outcome := errors.New("none leads")
		for _, member := range all {
			var status struct {
				Leader string
				Header struct {
					Member string `json:"member_id"`
				}
			}
			if err := member.call("POST", "/v3/kv/range", fields{"key": []byte("absent")}, &fields{}); err != nil {
				return err
			}
			if err := member.call("POST", "/v3/maintenance/status", fields{}, &status); err != nil {
				return err
			}
			if status.Leader == status.Header.Member {
				found, outcome = member, nil
			}
		}
		return outcome
	})
	return found
}
