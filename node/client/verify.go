package client

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/internal/exportfile"
	"github.com/bdso-project/bdso/protocols"
	"github.com/bdso-project/bdso/protocols/receipt"
)

// maxReceipt bounds the text of one receipt, in bytes. The largest has about 100 KiB.
const maxReceipt = 1 << 20

// Verify checks a file of evidence against a cluster's file, with no network. It yields each receipt or proof of
// absence in it; or, if it is an export, its seal, having given every record's ID to each unless that is nil.
// An error ends it, and is [ErrInvalid] unless the file could not be read.
func Verify(cluster *configs.Cluster, file io.Reader, each func(ID)) iter.Seq2[*Receipt, error] {
	return func(yield func(*Receipt, error) bool) {
		text := configs.TextReader(file)
		defer text.Close()
		buffered := bufio.NewReader(text)
		start, _ := buffered.Peek(buffered.Size())
		if first := start[:bytes.IndexByte(start, '}')+1]; exportfile.IsHeader(first) {
			yield(verifyExport(cluster, buffered, each))
			return
		}
		unread := &io.LimitedReader{R: buffered}
		decoder := json.NewDecoder(unread)
		for number := 1; ; number++ {
			r, err := nextReceipt(decoder, unread)
			if err == nil {
				err = r.Verify(cluster.Committee())
			}
			switch isOver := errors.Is(err, io.EOF); {
			case isOver && number > 1:
				return
			case isOver:
				err = invalid(errors.New("it is empty"))
			case err != nil && !errors.As(err, new(*fs.PathError)):
				err = invalid(fmt.Errorf("receipt %d: %w", number, err))
			}
			if !yield(r, err) || err != nil {
				return
			}
		}
	}
}

func verifyExport(cluster *configs.Cluster, file io.Reader, each func(ID)) (*Receipt, error) {
	info, err := ReadExport(file, each)
	switch {
	case err != nil:
		return nil, err
	case info.Seal == nil:
		return nil, invalid(errors.New("it is whole, but is one server's own export, and has no seal"))
	}
	return info.Seal, invalid(info.Seal.Verify(cluster.Committee()))
}

func nextReceipt(decoder *json.Decoder, unread *io.LimitedReader) (*Receipt, error) {
	var one json.RawMessage
	unread.N = maxReceipt
	err := decoder.Decode(&one)
	if unread.N == 0 && err != nil {
		return nil, errors.New("it is too large to be a receipt")
	}
	if err != nil {
		return nil, err
	}
	r, err := receipt.Parse(one)
	if err == nil && r.Kind == receipt.KindSeal {
		return nil, errors.New("it is a seal, without its export")
	}
	return r, err
}

// Trust is what valid evidence rests on: that at most F of the cluster's N servers lie.
type Trust struct {
	Cluster identity.ClusterID `json:"cluster"`
	N       int                `json:"n"`
	F       int                `json:"f"`
	// Epoch is that of the signers, and of N and F.
	Epoch   identity.Epoch `json:"epoch"`
	Signers []Signer       `json:"signers"`
}

// A Signer is a server that has signed a receipt. Its name is only what the cluster's file calls it.
type Signer struct {
	Name string             `json:"name"`
	Key  identity.PublicKey `json:"id"`
	// Time is by its own clock. Far says that this is over a minute from the receipt's.
	Time protocols.Time `json:"time,omitzero"`
	Far  bool           `json:"far,omitzero"`
	// Stolen says that the cluster has since marked its key as stolen.
	Stolen bool `json:"stolen,omitzero"`
}

const farTime = protocols.Time(time.Minute / time.Millisecond)

// TrustOf describes a receipt that has been verified against a cluster.
func TrustOf(cluster *configs.Cluster, r *Receipt) Trust {
	committee := cluster.Committee().At(min(r.Epoch, cluster.Epoch()))
	trust := Trust{Cluster: cluster.ID(), N: committee.N(), F: committee.F(), Epoch: committee.Epoch()}
	agreed := max(r.StoredBy, r.AsOf)
	for _, s := range r.Signatures {
		server, _ := cluster.Find(s.Server)
		trust.Signers = append(trust.Signers, Signer{
			Name: cmp.Or(server.Name, "a former member"), Key: s.Server, Time: s.Time,
			Far: max(s.Time-agreed, agreed-s.Time) > farTime, Stolen: cluster.Committee().IsStolen(s.Server),
		})
	}
	return trust
}

// Findings are what a valid receipt says, without its signatures.
type Findings struct {
	receipt.Claim
	Authors  []identity.PublicKey `json:"authors,omitempty"`
	StoredBy protocols.Time       `json:"stored_by,omitzero"`
	AsOf     protocols.Time       `json:"as_of,omitzero"`
}

// FindingsOf returns those of a receipt that has been verified.
func FindingsOf(r *Receipt) Findings { return Findings{r.Claim, r.Authors, r.StoredBy, r.AsOf} }
