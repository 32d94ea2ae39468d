// Package sim is a deterministic simulator for the rules, written as tests. From a
// seed it runs the production state machines of servers and clients under
// reordering, delay, duplication, loss, partitions, crashes, lost disks and lies,
// and checks safety throughout. It then heals the network and demands convergence.
// docs/testing.md has its flags.
package sim
