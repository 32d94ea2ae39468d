package main

import (
	"fmt"
	"os"
)

// errorLogger prints the library's errors, and nothing else.
type errorLogger struct{}

func (errorLogger) Debugf(string, ...any)             {}
func (errorLogger) Infof(string, ...any)              {}
func (errorLogger) Warnf(string, ...any)              {}
func (errorLogger) Errorf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }
func (errorLogger) Panicf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }
