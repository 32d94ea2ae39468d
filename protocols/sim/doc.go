// Package sim is a deterministic simulator for the rules, written as tests. From a
// seed it runs the production state machines of servers and clients under
// reordering, delay, duplication, loss, partitions, crashes, lost disks and lies,
// and checks safety throughout. It then heals the network and demands convergence.
//
//	go test ./protocols/sim                          # the quick subset
//	go test ./protocols/sim -run Random -seeds 20000 -timeout 2h
//	go test ./protocols/sim -run Random -first 1234 -seeds 1 -v -transcript
package sim
