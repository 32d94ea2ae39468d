package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/identity"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/protocols/receipt"
)

var errInvalidReceipt = errors.New("invalid receipt")

type verifiedJSON struct {
	Valid bool `json:"valid"`
	receipt.Claim
	client.Trust
}

type invalidJSON struct {
	Valid   bool   `json:"valid"`
	Problem string `json:"problem"`
}

// An original is what a receipt should be for: a deal, or any of some records. With neither, any receipt will do.
type original struct {
	records []client.ID
	deal    client.DealID
}

func (o original) matches(c receipt.Claim) bool {
	if len(o.records) > 0 {
		return slices.Contains(o.records, c.Record)
	}
	return o.deal == client.DealID{} || o.deal == c.Deal
}

type verifyFlags struct {
	record                           recordFlags
	clusterPath, clusterID, dealPath string
}

func (a *app) verifyCommand() *cobra.Command {
	var f verifyFlags
	cmd := &cobra.Command{
		Use:   "verify RECEIPT [TEXT]",
		Short: "Check a receipt, with no network; exit 1 if it is invalid",
		Long: `Check each receipt in a file against cluster.toml, with no network, and say which cluster
and servers that trusts. Given the original record, as TEXT or with --file, also check that
one of them is for that record. A file matches as a record, or by its digest.`,
		Args: between(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			wanted, err := a.originalOf(cmd.Context(), f, args[1:])
			if err != nil {
				return err
			}
			cluster, err := a.trustedCluster(f, cmd.Flags().Changed("cluster-id"))
			if err == nil {
				err = a.verify(args[0], cluster, wanted, f.clusterID != "")
			}
			if errors.Is(err, errInvalidReceipt) && a.out.json {
				_ = emitJSON(a.out, invalidJSON{Problem: err.Error()})
			}
			return err
		},
	}
	f.record.addTo(cmd)
	cmd.Flags().StringVar(&f.clusterPath, "cluster", "", "check against this cluster `file` in place of the home's")
	cmd.Flags().StringVar(&f.clusterID, "cluster-id", "", "trust only the cluster with this `ID`")
	cmd.Flags().StringVar(&f.dealPath, "deal", "", "the original is the deal in this `file`")
	cmd.MarkFlagsMutuallyExclusive("deal", "file", "id")
	return cmd
}

func (a *app) originalOf(ctx context.Context, f verifyFlags, texts []string) (original, error) {
	switch {
	case f.dealPath != "":
		_, terms, err := a.loadTerms(f.dealPath)
		if err != nil {
			return original{}, err
		}
		return original{deal: terms.ID()}, nil
	case f.record.file != "" && len(texts) == 0:
		digest, err := input.Digest(ctx, f.record.file)
		return original{records: digest.IDs()}, err
	case len(texts) > 0 || f.record != (recordFlags{}):
		id, err := f.record.resolve(texts)
		return original{records: []client.ID{id}}, err
	}
	return original{}, nil
}

func (a *app) trustedCluster(f verifyFlags, isPinned bool) (*configs.Cluster, error) {
	var pinned identity.ClusterID
	if err := pinned.UnmarshalText([]byte(f.clusterID)); err != nil && isPinned {
		return nil, err
	}
	load := a.home.Cluster
	if f.clusterPath != "" {
		load = func() (*configs.Cluster, error) { return configs.LoadCluster(f.clusterPath) }
	}
	cluster, err := load()
	if err == nil && isPinned && cluster.ID() != pinned {
		return nil, fmt.Errorf("%w: the cluster's file is of %s, and not %s", errInvalidReceipt, cluster.ID(), pinned)
	}
	return cluster, err
}

// maxReceipt bounds the text of one receipt, in bytes. The largest has about 12 KiB.
const maxReceipt = 1 << 20

// verify prints what each receipt proves that is for the original.
func (a *app) verify(path string, cluster *configs.Cluster, wanted original, isPinned bool) error {
	file, name, closeFile, err := input.Open(path)
	if err != nil {
		return err
	}
	defer closeFile()
	text := configs.TextReader(file)
	defer text.Close()
	unread := &io.LimitedReader{R: text}
	decoder := json.NewDecoder(unread)
	var signers []string
	for number := 1; ; number++ {
		r, err := nextReceipt(decoder, unread)
		if err == nil {
			err = r.Verify(cluster.Committee())
		}
		_, isUnreadable := errors.AsType[*fs.PathError](err)
		switch isOver := errors.Is(err, io.EOF); {
		case isUnreadable:
			return err
		case errors.Is(err, receipt.ErrNewer):
			return fmt.Errorf("%s: %w", name, err)
		case isOver && number == 1:
			return fmt.Errorf("%w: %s is empty", errInvalidReceipt, name)
		case isOver && len(signers) == 0:
			return fmt.Errorf("%w: %s is not for that record or deal", errInvalidReceipt, name)
		case isOver:
			a.explainTrust(cluster, signers, isPinned)
			return nil
		case err != nil:
			return fmt.Errorf("%w: number %d in %s: %w", errInvalidReceipt, number, name, err)
		case wanted.matches(r.Claim):
			trust := client.TrustOf(cluster, r)
			_ = emit(a.out, verifiedJSON{true, r.Claim, trust}, "valid: "+explainClaim(r.Claim))
			signers = withSigners(signers, trust)
		}
	}
}

func nextReceipt(decoder *json.Decoder, unread *io.LimitedReader) (*client.Receipt, error) {
	var one json.RawMessage
	unread.N = maxReceipt
	err := decoder.Decode(&one)
	if unread.N == 0 && err != nil {
		return nil, errors.New("it is too large to be a receipt")
	}
	if err != nil {
		return nil, err
	}
	return receipt.Parse(one)
}

func withSigners(signers []string, trust client.Trust) []string {
	for _, s := range trust.Signers {
		if text := fmt.Sprintf("%s (%s)", s.Name, s.Key); !slices.Contains(signers, text) {
			signers = append(signers, text)
		}
	}
	return signers
}

// explainTrust says what "valid" rests on. Anyone can make a cluster, and have it sign anything.
func (a *app) explainTrust(cluster *configs.Cluster, signers []string, isPinned bool) {
	_ = a.out.Flush()
	committee := cluster.Committee()
	slices.Sort(signers)
	notef("this trusts cluster %s, with n = %d and f = %d; signed by %s", cluster.ID(), committee.N(), committee.F(),
		strings.Join(signers, ", "))
	if committee.F() == 0 {
		warn("f is 0, so any one of its servers could have made this up")
	}
	if !isPinned {
		notef("anyone can make a cluster's file: get the cluster's ID from its members by another way " +
			"than the receipt came, and pass it as --cluster-id")
	}
}

func explainClaim(c receipt.Claim) string {
	entry := c.Record.String() + " is entry " + strconv.FormatUint(c.Index, 10)
	switch c.Kind {
	case receipt.KindLedger:
		return fmt.Sprintf("%s of ledger %s/%s", entry, c.Owner, c.Name)
	case receipt.KindOrdered:
		return fmt.Sprintf("%s of ordered ledger %s", entry, c.Name)
	case receipt.KindDeal:
		return fmt.Sprintf("deal %s is complete", c.Deal)
	}
	return fmt.Sprintf("%s is in set %s", c.Record, c.Name)
}
