package main

import (
	"cmp"
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/node/client"
)

// lookUpsAtOnce bounds what `has --lines` holds in memory.
const lookUpsAtOnce = 1 << 16

type hasJSON struct {
	ID      client.ID `json:"id"`
	Present bool      `json:"present"`
	File    string    `json:"file,omitempty"`
}

// A lookUp asks one set about records, and prints the answers in order.
type lookUp struct {
	out    *output
	client *client.Client
	set    string
	option client.ReadOption
	// missing counts the records that are not there.
	missing int
}

func (a *app) hasCommand() *cobra.Command {
	var eventual eventualFlag
	var record recordFlags
	var lines input.Sources
	var digest digestFlag
	cmd := &cobra.Command{
		Use:   "has SET [TEXT]",
		Short: "Exit 0 if a set holds a record, and 1 if it does not",
		Long: `Exit 0 if a set holds a record, and 1 if it does not. With --lines or --digest, print yes
or no for each record, in order, and exit 0 if all are there.`,
		Args: digest.args,
		RunE: a.withClient(func(ctx context.Context, c *client.Client, args []string) (err error) {
			l := &lookUp{out: a.out, client: c, set: args[0], option: eventual.option()}
			switch {
			case bool(digest):
				err = l.files(ctx, args[1:])
			case len(lines.Lines) > 0 && len(args) > 1:
				err = errors.New("give TEXT or --lines, not both; --lines takes one file, so repeat the flag")
			case len(lines.Lines) > 0:
				err = l.lines(ctx, lines)
			default:
				err = l.one(ctx, record, args[1:])
			}
			if err == nil && l.missing > 0 {
				return errNo
			}
			return err
		}),
	}
	record.addTo(cmd)
	digest.addTo(cmd)
	addLinesFlags(cmd, &lines)
	cmd.MarkFlagsMutuallyExclusive("lines", "digest", "file")
	cmd.MarkFlagsMutuallyExclusive("lines", "digest", "id")
	return eventual.addTo(cmd)
}

func (l *lookUp) ask(ctx context.Context, questions []hasJSON) error {
	ids := make([]client.ID, len(questions))
	for i, q := range questions {
		ids[i] = q.ID
	}
	present, err := l.client.HasMany(ctx, l.set, ids, l.option)
	if err != nil {
		return err
	}
	for i := range questions {
		questions[i].Present = present[i]
		text := "yes"
		if !present[i] {
			text = "no"
			l.missing++
		}
		_ = emit(l.out, questions[i], text)
	}
	return l.out.Flush()
}

func (l *lookUp) one(ctx context.Context, record recordFlags, texts []string) error {
	id, err := record.resolve(texts)
	if err != nil {
		return err
	}
	if err := l.ask(ctx, []hasJSON{{ID: id}}); err != nil {
		return err
	}
	if l.missing > 0 {
		explainAbsent(ctx, l.client, l.set, texts)
	}
	return nil
}

func (l *lookUp) lines(ctx context.Context, in input.Sources) (err error) {
	in.Warn = warn
	var questions []hasJSON
	count := 0
	readErr := in.Each(func(record []byte) bool {
		count++
		questions = append(questions, hasJSON{ID: client.IDOf(record)})
		if len(questions) == lookUpsAtOnce {
			err = l.ask(ctx, questions)
			questions = questions[:0]
		}
		return err == nil && ctx.Err() == nil
	})
	if err := cmp.Or(err, readErr, ctx.Err()); err != nil {
		return err
	}
	if count == 0 {
		warn("there are no lines to look up")
	}
	return l.ask(ctx, questions)
}

func (l *lookUp) files(ctx context.Context, paths []string) error {
	files, err := input.Digests(ctx, paths, warn)
	if err != nil {
		return err
	}
	questions := make([]hasJSON, len(files))
	for i, f := range files {
		questions[i] = hasJSON{ID: client.IDOf(f.Record()), File: f.Path}
	}
	if err := l.ask(ctx, questions); err != nil {
		return err
	}
	for _, q := range questions {
		if !q.Present && !l.out.json {
			notef("%s is not notarised in %s", q.File, l.set)
		}
	}
	return nil
}
