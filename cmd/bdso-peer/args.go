package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// commandFirst moves the words that name the command to the front, so that flags may
// stand anywhere. Left alone, cobra takes the word after a subcommand's switch, as in
// `--eventual get notes`, for that switch's value.
func commandFirst(root *cobra.Command, args []string) []string {
	var path, flags []string
	for cmd := root; len(args) > 0 && args[0] != "--"; args = args[1:] {
		word := args[0]
		if i := slices.IndexFunc(cmd.Commands(), func(c *cobra.Command) bool { return c.Name() == word }); i >= 0 {
			cmd = cmd.Commands()[i]
			path = append(path, word)
			continue
		}
		if !cmd.HasSubCommands() || !strings.HasPrefix(word, "-") {
			break
		}
		flags = append(flags, word)
		if len(args) > 1 && takesValue(cmd, strings.TrimPrefix(word, "--")) {
			flags = append(flags, args[1])
			args = args[1:]
		}
	}
	return slices.Concat(path, flags, args)
}

// takesValue reports whether a flag of the command, or of one below it, has a value.
func takesValue(cmd *cobra.Command, name string) bool {
	if flag := cmd.Flag(name); flag != nil {
		return flag.NoOptDefVal == ""
	}
	return slices.ContainsFunc(cmd.Commands(), func(c *cobra.Command) bool { return takesValue(c, name) })
}

func usageError(cmd *cobra.Command, problem string) error {
	return fmt.Errorf("%s; usage: %s (see --help)", problem, cmd.UseLine())
}

// between accepts from least to most arguments. A negative most means any number.
func between(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return usageError(cmd, "an argument is missing")
		case most >= 0 && len(args) > most:
			return usageError(cmd, fmt.Sprintf("unexpected argument %.40q", args[most]))
		}
		return nil
	}
}

// parent returns a command that only groups others.
func parent(use, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			problem := "a subcommand is missing"
			names := make([]string, len(children))
			if len(args) > 0 {
				problem = fmt.Sprintf("unknown subcommand %.40q", args[0])
			}
			for i, child := range children {
				names[i] = child.Name()
			}
			return fmt.Errorf("%s; usage: %s %s (see --help)", problem, cmd.CommandPath(), strings.Join(names, "|"))
		},
	}
	cmd.AddCommand(children...)
	return cmd
}
