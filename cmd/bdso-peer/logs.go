package main

import (
	"fmt"
	"log/slog"
	"os"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
)

// libraryLog gets what libraries write to the standard log. It is made here, so that setting the levels reaches it.
const libraryLog = "bdso/library"

var _ = logging.Logger(libraryLog)

// setLogLevel applies --log-level, or else a command's own default, to bdso's logs.
// GOLOG_LOG_LEVEL, which also reaches libp2p's, takes the place of the default.
func (a *app) setLogLevel(fallback string) error {
	slog.SetDefault(gologshim.Logger(libraryLog))
	slog.SetLogLoggerLevel(slog.LevelWarn)
	level := a.logLevel
	if level == "" {
		if os.Getenv("GOLOG_LOG_LEVEL") != "" {
			return nil
		}
		level = fallback
	}
	if err := logging.SetLogLevelRegex("^bdso/", level); err != nil {
		return fmt.Errorf("unknown log level %.20q: choose debug, info, warn or error", level)
	}
	return nil
}
