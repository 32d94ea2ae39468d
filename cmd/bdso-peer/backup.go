package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/bdso-project/bdso/cmd/bdso-peer/internal/input"
	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node"
)

type backupJSON struct {
	File  string `json:"file"`
	Bytes int64  `json:"bytes"`
}

func (a *app) backupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "backup FILE",
		Short: "Back this home's server up, while it runs or not",
		Long: `Write this home's data and settings to a new file, or with - to standard output. The server
may be running. The private key is left out: keep a copy of identity.key somewhere safe.`,
		Args: between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := new(serveFlags).config(a.home)
			if err != nil {
				return err
			}
			write := func(w io.Writer) error { return node.Backup(cmd.Context(), config, w) }
			if args[0] == input.Stdin {
				if isTerminal(os.Stdout) {
					return errors.New("a backup is binary, so it is not written to a terminal")
				}
				return write(a.out)
			}
			if err := configs.CreateStream(args[0], 0o600, write); err != nil {
				return err
			}
			info, err := os.Stat(args[0])
			if err != nil {
				return err
			}
			return emit(a.out, backupJSON{args[0], info.Size()},
				fmt.Sprintf("Wrote %d bytes to %s. It has no private key in it.", info.Size(), args[0]))
		},
	}
}

type restoredJSON struct {
	Data string `json:"data"`
}

func (a *app) restoreCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "restore FILE",
		Short: "Fill this home's empty data directory from a backup",
		Args:  between(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			file, _, closeFile, err := input.Open(args[0])
			if err != nil {
				return err
			}
			defer closeFile()
			a.watchdog.hasLeftovers.Store(true)
			if err := node.Restore(a.home, &interruptible{ctx: cmd.Context(), file: file}); err != nil {
				return cmp.Or(cmd.Context().Err(), err)
			}
			return emit(a.out, restoredJSON{a.home.DataPath()},
				"Restored "+a.home.DataPath()+". Start the server, and it catches up on the rest.")
		},
	}
}

func (a *app) checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check",
		Short: "Verify this home's store from end to end; exit 1 if it is damaged",
		Args:  between(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			config, err := new(serveFlags).config(a.home)
			if err := cmp.Or(err, a.setLogLevel("fatal")); err != nil {
				return err
			}
			c, err := node.Check(cmd.Context(), config)
			if errors.Is(err, node.ErrDamaged) {
				return noError{err}
			} else if err != nil {
				return err
			}
			return emit(a.out, c, fmt.Sprintf("The store is sound: %d records in sets, %d ledger entries, "+
				"%d requests and %d batches.", c.Records, c.Entries, c.Requests, c.Batches))
		},
	}
}
