package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/node/client"
)

// eventualFlag is --eventual.
type eventualFlag bool

func (e *eventualFlag) addTo(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar((*bool)(e), "eventual", false,
		"use the paper's quorums: never wait for servers to agree, but perhaps miss recent writes")
	return cmd
}

func (e *eventualFlag) option() client.ReadOption {
	if *e {
		return client.Eventual()
	}
	return client.Linearizable()
}

// detailsFlag is --details.
type detailsFlag bool

func (d *detailsFlag) addTo(cmd *cobra.Command) {
	cmd.Flags().BoolVar((*bool)(d), "details", false, "also show by when each record was stored, and who added it")
}

func (d *detailsFlag) option() client.ReadOption {
	if *d {
		return client.WithDetails()
	}
	return nil
}

// deals asks for the deals that brought each record, which only JSON shows.
func (a *app) deals() client.ReadOption {
	if a.out.json {
		return client.WithDeals()
	}
	return nil
}

// drain passes each value to use, with a progress bar, and returns how many there were.
func drain[T any](values iter.Seq2[T, error], printsResults bool, use func(T) error) (int64, error) {
	bar := newProgress("reading", -1, printsResults)
	defer bar.close()
	for value, err := range values {
		if err == nil {
			err = use(value)
		}
		if err != nil {
			return 0, err
		}
		bar.add(1)
	}
	return bar.count, nil
}

type countJSON struct {
	Count int64 `json:"count"`
}

func (a *app) getCommand() *cobra.Command {
	var eventual eventualFlag
	var details detailsFlag
	var countOnly bool
	cmd := &cobra.Command{
		Use:   "get SET",
		Short: "Print a set's records, in ID order",
		Long: `Print a set's records, in ID order. A record that is not one line of text is shown
as a marker with its size and ID; use cat or --json for its bytes.`,
		Args: between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			if !countOnly {
				records := c.Get(ctx, args[0], eventual.option(), details.option(), a.deals())
				count, err := drain(records, true, a.out.record)
				if err == nil && count == 0 {
					explainEmpty(ctx, c, args[0])
				}
				return err
			}
			count, err := drain(c.IDs(ctx, args[0], eventual.option()), false, func(client.ID) error { return nil })
			if err != nil {
				return err
			}
			if count == 0 {
				explainEmpty(ctx, c, args[0])
			}
			return emit(a.out, countJSON{count}, strconv.FormatInt(count, 10))
		}),
	}
	cmd.Flags().BoolVar(&countOnly, "count", false, "print only how many records there are")
	details.addTo(cmd)
	cmd.MarkFlagsMutuallyExclusive("count", "details")
	return eventual.addTo(cmd)
}

// recordFlags name one record: by an argument, by --file or by --id.
type recordFlags struct{ file, id string }

func (r *recordFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().Var((*onceFlag)(&r.file), "file", "the record is the exact bytes of this `file`")
	cmd.Flags().Var((*onceFlag)(&r.id), "id", "the record has this `ID`")
}

// A onceFlag refuses a second value. A script that gave two would take the answer for one of them as true of both.
type onceFlag string

func (f *onceFlag) String() string { return string(*f) }
func (f *onceFlag) Type() string   { return "string" }

func (f *onceFlag) Set(value string) error {
	if *f != "" && string(*f) != value {
		return errors.New("the flag names one record, and is given twice")
	}
	*f = onceFlag(value)
	return nil
}

func (r *recordFlags) resolve(texts []string) (client.ID, error) {
	switch {
	case len(texts) == 1 && r.file == "" && r.id == "":
		return client.IDOf([]byte(texts[0])), nil
	case len(texts) == 0 && r.file != "" && r.id == "":
		record, err := input.ReadRecord(r.file)
		return client.IDOf(record), err
	case len(texts) == 0 && r.file == "" && r.id != "":
		return client.ParseID(r.id)
	}
	return client.ID{}, errors.New("name the record in exactly one way: as TEXT, with --file or with --id")
}

// follow prints values as they come, until the command is interrupted, which is no error.
func follow[T any](ctx context.Context, o *output, values iter.Seq2[T, error], printValue func(T) error) error {
	for value, err := range values {
		if err == nil {
			err = cmp.Or(printValue(value), o.Flush())
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

type caughtUpJSON struct {
	CaughtUp bool   `json:"caught_up"`
	Cursor   string `json:"cursor"`
}

var errCaughtUp = errors.New("caught up")

func (a *app) watchCommand() *cobra.Command {
	var cursor string
	var details detailsFlag
	var saysCaughtUp, once bool
	cmd := &cobra.Command{
		Use:   "watch SET",
		Short: "Print a set's records, and then each new one, once",
		Long: `Print a set's records, and then each new one, once, until interrupted. With --json each
has a cursor; give the last that you handled to --cursor to carry on after it.`,
		Args: between(1, 1),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			options := []client.ReadOption{details.option(), a.deals()}
			if saysCaughtUp || once {
				options = append(options, client.WithCaughtUp())
			}
			err := follow(ctx, a.out, c.Watch(ctx, args[0], cursor, options...), func(r client.Arrival) error {
				switch {
				case !r.CaughtUp:
					return show(a.out, r, r.Record)
				case a.out.json:
					_ = emitJSON(a.out, caughtUpJSON{true, r.Cursor()})
				default:
					notef("caught up; to carry on from here, use --cursor %s", r.Cursor())
				}
				if once {
					return errCaughtUp
				}
				return nil
			})
			if errors.Is(err, errCaughtUp) {
				return nil
			}
			return err
		}),
	}
	cmd.Flags().StringVar(&cursor, "cursor", "", "start just after the record that had this `cursor`")
	cmd.Flags().BoolVar(&saysCaughtUp, "caught-up", false,
		"say so once all is printed that was there at the start: on standard error, or with --json as a line")
	cmd.Flags().BoolVar(&once, "once", false, "like --caught-up, and then exit")
	details.addTo(cmd)
	return cmd
}

func (a *app) catCommand() *cobra.Command {
	var eventual eventualFlag
	return eventual.addTo(&cobra.Command{
		Use:   "cat SET ID",
		Short: "Write a record's exact bytes",
		Args:  between(2, 2),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) error {
			id, err := client.ParseID(args[1])
			if err != nil {
				return err
			}
			record, err := c.Fetch(ctx, args[0], id, eventual.option(), a.deals())
			switch {
			case errors.Is(err, client.ErrNotFound):
				return fmt.Errorf("%w: %s is not in %s", err, id, args[0])
			case err != nil:
				return err
			case a.out.json:
				return a.out.record(record)
			}
			_, err = a.out.Write(record.Data)
			return err
		}),
	})
}

func (a *app) lsCommand() *cobra.Command {
	var eventual eventualFlag
	return eventual.addTo(&cobra.Command{
		Use:   "ls",
		Short: "List the sets and ledgers that you may read",
		Args:  between(0, 0),
		RunE: a.withClient(func(ctx context.Context, c *client.Client, _ []string) error {
			_, err := drain(c.List(ctx, eventual.option()), true, func(o client.Object) error {
				if o.Kind == client.KindLedger {
					return emit(a.out, o, fmt.Sprintf("%-7s  %s/%s", o.Kind, o.Owner, o.Name))
				}
				return emit(a.out, o, fmt.Sprintf("%-7s  %s", o.Kind, o.Name))
			})
			return err
		}),
	})
}
