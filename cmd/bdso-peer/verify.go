package main

import (
	"context"
	"errors"
	"fmt"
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
	client.Findings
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
	strict                           bool
}

func (a *app) verifyCommand() *cobra.Command {
	var f verifyFlags
	cmd := &cobra.Command{
		Use:   "verify FILE [TEXT]",
		Short: "Check a receipt, a proof of absence or an export, with no network; exit 1 if it is invalid",
		Long: `Check receipts, proofs of absence or an export against cluster.toml, with no network, and say
which cluster and servers that trusts. Given the original record, as TEXT or with --file, also
check that the file is about that record. A file matches as a record, or by its digest.`,
		Args: between(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			wanted, err := a.originalOf(cmd.Context(), f, args[1:])
			if err != nil {
				return err
			}
			cluster, err := a.trustedCluster(f, cmd.Flags().Changed("cluster-id"))
			if err == nil {
				err = a.verify(args[0], cluster, wanted, f)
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
	cmd.Flags().BoolVar(&f.strict, "strict", false, "count no signature by a key that has since been marked as stolen")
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

// verify prints what each receipt proves that is for the original.
func (a *app) verify(path string, cluster *configs.Cluster, wanted original, f verifyFlags) error {
	file, name, closeFile, err := input.Open(path)
	if err != nil {
		return err
	}
	defer closeFile()
	var trusts []client.Trust
	isExported := false
	noteExported := func(id client.ID) { isExported = isExported || slices.Contains(wanted.records, id) }
	for r, err := range client.Verify(cluster, file, noteExported) {
		switch {
		case errors.Is(err, receipt.ErrNewer), errors.Is(err, receipt.ErrLaterEpoch):
			return fmt.Errorf("%s: %w", name, err)
		case errors.Is(err, client.ErrInvalid):
			return fmt.Errorf("%w: %s: %w", errInvalidReceipt, name, err)
		case err != nil:
			return err
		case !isExported && !wanted.matches(r.Claim):
			continue
		case f.strict:
			r, err = r.Strict(cluster.Committee())
			if err != nil {
				return fmt.Errorf("%w: %s: %w", errInvalidReceipt, name, err)
			}
		}
		trust := client.TrustOf(cluster, r)
		_ = emit(a.out, verifiedJSON{true, client.FindingsOf(r), trust}, "valid: "+explainReceipt(r, trust))
		trusts = withTrust(trusts, trust)
	}
	if len(trusts) == 0 {
		return fmt.Errorf("%w: %s is not for that record or deal", errInvalidReceipt, name)
	}
	_ = a.out.Flush()
	for _, trust := range trusts {
		explainTrust(trust, cluster.Epoch())
	}
	if f.clusterID == "" { // Anyone can make a cluster, and have it sign anything.
		notef("anyone can make a cluster's file: get the cluster's ID from its members by another way " +
			"than the receipt came, and pass it as --cluster-id")
	}
	return nil
}

// withTrust keeps one for each epoch, with all of its signers.
func withTrust(trusts []client.Trust, more client.Trust) []client.Trust {
	i := slices.IndexFunc(trusts, func(t client.Trust) bool { return t.Epoch == more.Epoch })
	if i < 0 {
		return append(trusts, more)
	}
	for _, s := range more.Signers {
		if !slices.ContainsFunc(trusts[i].Signers, func(known client.Signer) bool { return known.Key == s.Key }) {
			trusts[i].Signers = append(trusts[i].Signers, s)
		}
	}
	return trusts
}

// explainTrust says what "valid" rests on.
func explainTrust(trust client.Trust, latest identity.Epoch) {
	var signers []string
	for _, s := range trust.Signers {
		signers = append(signers, fmt.Sprintf("%s (%s)", s.Name, s.Key))
	}
	slices.Sort(signers)
	when := ""
	if latest > 0 {
		when = fmt.Sprintf(" in epoch %d", trust.Epoch)
	}
	notef("this trusts cluster %s%s, with n = %d and f = %d; signed by %s", trust.Cluster, when, trust.N, trust.F,
		strings.Join(signers, ", "))
	if trust.F == 0 {
		warn("f is 0, so any one of its servers could have made this up")
	}
	for _, s := range trust.Signers {
		if s.Stolen {
			warn(fmt.Sprintf("the key of %s has since been marked as stolen; --strict counts only the others", s.Name))
		}
	}
}

// explainReceipt gives the claim on its first line, and any details below.
func explainReceipt(r *client.Receipt, trust client.Trust) (text string) {
	switch {
	case r.Kind == receipt.KindAbsent:
		text = fmt.Sprintf("%s was absent from set %s at %s", r.Record, r.Name, r.AsOf)
	case r.Kind == receipt.KindSeal && r.Whole:
		text = fmt.Sprintf("an export of %d records, with every set and ledger, complete at %s", r.Count, r.AsOf)
	case r.Kind == receipt.KindSeal:
		text = fmt.Sprintf("an export of %d records, with the sets and ledgers in it complete at %s", r.Count, r.AsOf)
	default:
		text = explainClaim(r.Claim)
	}
	for _, author := range r.Authors {
		text += "\n  added by " + author.String()
	}
	if r.StoredBy != 0 {
		text += "\n  stored no later than " + r.StoredBy.String()
	}
	for _, s := range trust.Signers {
		if s.Far {
			text += fmt.Sprintf("\n  %s gives %s, which is far from the rest", s.Name, s.Time)
		}
	}
	return text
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
