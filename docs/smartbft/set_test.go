package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bft "github.com/hyperledger/SmartBFT/pkg/types"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLeaderAndFollowersCheckEverySignature(t *testing.T) {
	requests, err := signRequests(t.Context(), 3)
	check(t, err)
	_, err = newSet(nil).VerifyProposal(bft.Proposal{Payload: slices.Concat(requests...)})
	check(t, err)

	requests[2][requestSize-1] ^= 1
	if _, err := newSet(nil).VerifyRequest(requests[2]); !errors.Is(err, errRequest) {
		t.Errorf("a changed request, alone: %v", err)
	}
	_, err = newSet(nil).VerifyProposal(bft.Proposal{Payload: slices.Concat(requests...)})
	if !errors.Is(err, errRequest) {
		t.Errorf("a changed request, in a proposal: %v", err)
	}
}

func TestABlockIsSavedWithItsVotesAndAnnounced(t *testing.T) {
	requests, err := signRequests(t.Context(), 2)
	check(t, err)
	blocks, err := os.Create(filepath.Join(t.TempDir(), "blocks"))
	check(t, err)
	defer blocks.Close()
	s := newSet(blocks)
	var announced bytes.Buffer
	s.subscribe(&announced)
	announced.Reset()

	block := bft.Proposal{Payload: slices.Concat(requests...)}
	vote := newVotes(1).SignProposal(block, nil)
	s.Deliver(block, []bft.Signature{*vote})
	saved, err := os.ReadFile(blocks.Name())
	check(t, err)
	if !bytes.Equal(saved, slices.Concat(block.Payload, vote.Value)) {
		t.Errorf("it saved %x", saved)
	}
	if size := binary.BigEndian.Uint64(announced.Bytes()); size != 2 {
		t.Errorf("it announced %d", size)
	}
	if _, err := s.VerifyRequest(requests[0]); !errors.Is(err, errDuplicate) {
		t.Errorf("a request that is stored: %v", err)
	}
}
