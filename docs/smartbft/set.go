package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	bft "github.com/hyperledger/SmartBFT/pkg/types"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

var (
	errRequest   = errors.New("a request is not valid")
	errDuplicate = errors.New("a request is in the set already")
	// Under these rules a signature has the same verdict alone and in a batch.
	signatureRules = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}
)

// A set is the application that consensus replicates. A block is some requests, end to end.
type set struct {
	blocks   *os.File
	verifier *cache.Verifier

	mu sync.Mutex
	// checked spares the leader a second check of each request, when it comes back in the leader's own proposal.
	checked    map[digest]bool
	members    map[digest]bool
	subscriber io.Writer
}

func newSet(blocks *os.File) *set {
	return &set{
		blocks:     blocks,
		verifier:   cache.NewVerifier(cache.NewLRUCache(16)),
		checked:    map[digest]bool{},
		members:    map[digest]bool{},
		subscriber: io.Discard,
	}
}

func (s *set) look(d digest) (isChecked, isMember bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.checked[d], s.members[d]
}

func (s *set) isChecked(d digest) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.checked[d]
}

func (s *set) VerifyRequest(data []byte) (bft.RequestInfo, error) {
	if len(data) != requestSize {
		return bft.RequestInfo{}, errRequest
	}
	r := request(data)
	d := r.digest()
	isChecked, isMember := s.look(d)
	if isMember {
		return bft.RequestInfo{}, errDuplicate
	}
	if !isChecked && !s.verifier.VerifyWithOptions(r.key(), r.body(), r.signature(), signatureRules) {
		return bft.RequestInfo{}, errRequest
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checked[d] = true
	return r.info(), nil
}

// VerifyProposal checks, as one batch, the requests that this server has not seen.
func (s *set) VerifyProposal(p bft.Proposal) ([]bft.RequestInfo, error) {
	if len(p.Payload)%requestSize != 0 {
		return nil, errRequest
	}
	batch := ed25519.NewBatchVerifier()
	unseen := 0
	for r := range slices.Chunk(request(p.Payload), requestSize) {
		if !s.isChecked(r.digest()) {
			s.verifier.AddWithOptions(batch, r.key(), r.body(), r.signature(), signatureRules)
			unseen++
		}
	}
	if unseen > 0 {
		isValid, _ := batch.Verify(nil)
		if !isValid {
			return nil, errRequest
		}
	}
	return s.RequestsFromProposal(p), nil
}

func (*set) RequestID(data []byte) bft.RequestInfo { return request(data).info() }

func (*set) RequestsFromProposal(p bft.Proposal) []bft.RequestInfo {
	infos := make([]bft.RequestInfo, 0, len(p.Payload)/requestSize)
	for r := range slices.Chunk(request(p.Payload), requestSize) {
		infos = append(infos, r.info())
	}
	return infos
}

func (*set) AssembleProposal(metadata []byte, requests [][]byte) bft.Proposal {
	return bft.Proposal{Payload: bytes.Join(requests, nil), Metadata: metadata}
}

// Deliver makes a decided block durable, and only then tells the client.
func (s *set) Deliver(p bft.Proposal, signatures []bft.Signature) bft.Reconfig {
	if err := s.save(p, signatures); err != nil {
		panic(err) // The library takes no error here.
	}
	s.mu.Lock()
	for r := range slices.Chunk(request(p.Payload), requestSize) {
		d := r.digest()
		s.members[d] = true
		delete(s.checked, d)
	}
	s.mu.Unlock()
	s.announce()
	return bft.Reconfig{}
}

func (s *set) save(p bft.Proposal, signatures []bft.Signature) error {
	if _, err := s.blocks.Write(p.Payload); err != nil {
		return err
	}
	var proof []byte
	for _, signature := range signatures {
		proof = append(proof, signature.Value...)
	}
	if _, err := s.blocks.Write(proof); err != nil {
		return err
	}
	return s.blocks.Sync()
}

func (s *set) subscribe(client io.Writer) {
	s.mu.Lock()
	s.subscriber = client
	s.mu.Unlock()
	s.announce()
}

func (s *set) announce() {
	s.mu.Lock()
	client := s.subscriber
	size := len(s.members)
	s.mu.Unlock()
	_, _ = client.Write(binary.BigEndian.AppendUint64(nil, uint64(size))) // The client may have finished.
}
