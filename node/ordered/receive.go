package ordered

import (
	"errors"

	"github.com/hyperledger/SmartBFT/pkg/types"
	bftpb "github.com/hyperledger/SmartBFT/smartbftprotos"

	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/pb"
)

// maxFields bounds the protobuf fields of a frame: the signatures of a full answer to a pull.
const maxFields = maxPulled * (8 + 4*identity.MaxMembers)

func (s *Service) relay(to identity.MemberSet, m *pb.Relay) { s.Send(to, relayChannel, pb.Marshal(m)) }

// Receive takes a frame from the member at the other end of an authenticated connection.
// It may wait, which holds that member's stream back. An error marks the frame as bad.
func (s *Service) Receive(from identity.Member, channel Channel, frame []byte) error {
	if channel == consensusChannel {
		message, err := s.parseConsensus(frame)
		if err == nil {
			s.onConsensus(from, newPaced(message, len(frame)))
		}
		return err
	}
	var m pb.Relay
	if err := pb.Unmarshal(frame, &m, maxFields); err != nil {
		return err
	}
	switch of := m.GetOf().(type) {
	case *pb.Relay_Admission:
		a, err := s.admissions.verify(of.Admission)
		if err == nil && a.member == from { // Passing on old ones would push a member's new ones out.
			s.pool.addAdmission(a)
		}
		return err
	case *pb.Relay_Forward:
		return s.onForward(of.Forward)
	case *pb.Relay_Height:
		s.follower.onHeight(from, of.Height)
	case *pb.Relay_Pull:
		s.follower.onPull(from, of.Pull)
	case *pb.Relay_Decisions:
		return s.follower.onDecisions(from, of.Decisions.GetDecisions())
	}
	return nil
}

// isUrgent reports whether a message is about the present moment, and worthless later.
func isUrgent(m *bftpb.Message) bool {
	return m.GetHeartBeat() != nil || m.GetHeartBeatResponse() != nil || m.GetStateTransferRequest() != nil || m.GetStateTransferResponse() != nil
}

func (s *Service) onConsensus(from identity.Member, m *paced) {
	if !isUrgent(m.Message) {
		if s.pacers[from].add(m); m.sequence > 0 {
			s.follower.atLeast(from, m.sequence-1)
		}
	} else if e := s.engine.Load(); e != nil {
		e.bft.HandleMessage(idOf(from), m.Message)
	}
}

func (s *Service) onForward(m *pb.Forward) error {
	request, err := protocols.ParseRequest(m.GetRequest())
	if err != nil || len(m.GetAdmissions()) != s.Committee.OneCorrect() {
		return errors.New("a forwarded request is malformed")
	}
	admissions, err := s.admissions.cover([]*protocols.Request{request}, m.GetAdmissions())
	if err == nil {
		s.pool.addForwarded(request, admissions)
	}
	return err
}

// parseConsensus refuses what SmartBFT takes on trust and would panic over, and keeps all
// but the messages that carry proposals small, since SmartBFT queues messages by count.
func (s *Service) parseConsensus(frame []byte) (*bftpb.Message, error) {
	const small = 4 << 10
	m := new(bftpb.Message)
	if err := pb.Unmarshal(frame, m, 8*identity.MaxMembers); err != nil {
		return nil, err
	}
	limit, viewData := small, m.GetNewView().GetSignedViewData()
	switch {
	case m.GetPrePrepare() != nil:
		limit = maxDecision
	case m.GetViewData() != nil:
		limit, viewData = 2*maxDecision, append(viewData, m.GetViewData())
	case m.GetNewView() != nil:
		limit = len(frame)
	}
	if len(frame) > limit || len(viewData) > s.Committee.N() {
		return nil, errors.New("a consensus message is too large")
	}
	// SmartBFT checks only some of a new view's signatures, and may count one signer twice.
	var signers identity.MemberSet
	for _, signed := range viewData {
		signer, _ := memberOf(s.Committee, signed.GetSigner())
		if verifyReport(s.Committee, types.Signature{ID: signed.GetSigner(), Value: signed.GetSignature(), Msg: signed.GetRawViewData()}) != nil || signers.Has(signer) {
			return nil, errors.New("a view change has a wrong or repeated signature")
		}
		signers = signers.With(signer)
		var data bftpb.ViewData
		err := pb.Unmarshal(signed.GetRawViewData(), &data, 8*identity.MaxMembers)
		_, lastErr := metadataOf(data.GetLastDecision().GetMetadata())
		_, inFlightErr := metadataOf(data.GetInFlightProposal().GetMetadata())
		if errors.Join(err, lastErr, inFlightErr) != nil || data.GetLastDecision() == nil || len(signed.GetRawViewData()) > 2*maxDecision ||
			data.GetInFlightProposal() != nil && len(data.GetInFlightProposal().GetMetadata()) == 0 {
			return nil, errors.New("a view change is malformed")
		}
	}
	return m, nil
}
