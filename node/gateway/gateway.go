// Package gateway serves an HTTP/JSON API, and a page, for programs that cannot use the Go client.
//
// A gateway is not a server of the cluster. It is a quorum client that runs beside its user and signs
// with that user's key; so it listens only on loopback, wants a token for writes, and refuses requests
// that another site's page has made the user's browser send.
package gateway

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/bdso-project/bdso/configs"
	"github.com/bdso-project/bdso/node/client"
	"github.com/bdso-project/bdso/node/internal/listen"
)

//go:embed page openapi.yaml
var files embed.FS

// Streams of events and other calls have room of their own, so that watchers cannot keep writes out.
const (
	maxStreams = 4096
	maxCalls   = 1024
)

// Config says which gateway to run.
type Config struct {
	Home configs.Home
	// Address is a host:port on loopback.
	Address string
	// Token is what writes must carry. If it is empty, the home's is used, and made if need be.
	Token string
	// Timeout is the client's. Zero means [client.DefaultTimeout].
	Timeout time.Duration
}

// A Gateway is a running gateway.
type Gateway struct {
	client *client.Client
	token  string
	url    string
	server *http.Server
	stop   context.CancelFunc
	// streams counts the streams of events that are open.
	streams      atomic.Int32
	stallTimeout time.Duration
}

// Start starts a gateway, and returns once it listens.
func Start(c Config) (_ *Gateway, err error) {
	if host, _, err := net.SplitHostPort(c.Address); err != nil || !isLoopback(host) {
		return nil, fmt.Errorf("cannot listen on %.80q: a gateway signs with your key, "+
			"so it takes only a loopback host:port", c.Address)
	}
	g := &Gateway{token: c.Token, stallTimeout: stallTimeout}
	g.client, err = client.Open(c.Home, client.WithTimeout(cmp.Or(c.Timeout, client.DefaultTimeout)))
	if err != nil {
		return nil, err
	}
	var listener net.Listener
	if g.token == "" {
		g.token, err = homeToken(c.Home)
	}
	if err == nil {
		listener, err = net.Listen("tcp", c.Address)
	}
	if errors.Is(err, syscall.EADDRINUSE) {
		err = fmt.Errorf("cannot listen on %s: the port is already in use", c.Address)
	}
	if err != nil {
		_ = g.client.Close()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	g.url = "http://" + listener.Addr().String()
	g.stop = stop
	g.server = &http.Server{
		Handler:     g.guard(g.routes()),
		BaseContext: func(net.Listener) context.Context { return ctx },
	}
	listener = listen.HTTP(g.server, listener, maxStreams+maxCalls)
	go func() { _ = g.server.Serve(listener) }()
	return g, nil
}

func homeToken(home configs.Home) (string, error) {
	if err := configs.CreateFile(home.TokenPath(), []byte(rand.Text()+"\n"), 0o600); err != nil &&
		!errors.Is(err, fs.ErrExist) {
		return "", err
	}
	text, err := configs.ReadText(home.TokenPath())
	token := strings.TrimSpace(string(text))
	if err == nil && token == "" {
		err = fmt.Errorf("%s is empty: remove it to get a new token", home.TokenPath())
	}
	return token, err
}

// URL returns where the gateway listens.
func (g *Gateway) URL() string { return g.url }

// Close stops the gateway, and ends the requests in progress.
func (g *Gateway) Close() error {
	g.stop()
	return cmp.Or(g.server.Close(), g.client.Close())
}

func isLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(strings.Trim(host, "[]")).IsLoopback()
}

// guard refuses what a page of another site could send. Such a page has another Origin; or, if it has
// pointed a name of its own at 127.0.0.1, another Host.
func (g *Gateway) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(r.Context()) // A copy, as the server looks at the body of its own.
		r.Body = watchBody(w, r, g.stallTimeout)
		header := w.Header()
		header.Set("Content-Security-Policy",
			"default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = r.Host
		}
		origin := r.Header.Get("Origin")
		site := r.Header.Get("Sec-Fetch-Site")
		followedLink := r.URL.Path == "/" && r.Header.Get("Sec-Fetch-Mode") == "navigate"
		if !isLoopback(host) || origin != "" && origin != "http://"+r.Host ||
			(site == "cross-site" || site == "same-site") && !followedLink {
			fail(w, r, problem{
				http.StatusForbidden, "foreign_origin",
				"the gateway answers only its own page, and programs on this machine",
			})
			return
		}
		next.ServeHTTP(w, r)
	})
}

// write makes a handler want the token.
func (g *Gateway) write(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare([]byte(token), []byte(g.token)) != 1 {
			w.Header().Set("WWW-Authenticate", "Bearer")
			return problem{
				http.StatusUnauthorized, "no_token",
				"a write needs the header `Authorization: Bearer TOKEN`, with the gateway's token",
			}
		}
		return next(w, r)
	}
}

// api returns each route of the API with its handler. openapi.yaml describes exactly these.
func (g *Gateway) api() map[string]handler {
	routes := map[string]handler{
		"GET /v1/status":                           g.status,
		"GET /v1/objects":                          g.objects,
		"GET /v1/sets/{name}/records":              g.records,
		"POST /v1/sets/{name}/records":             g.write(g.add(rawBody)),
		"POST /v1/sets/{name}/batch":               g.write(g.add(batchBody)),
		"GET /v1/sets/{name}/records/{id}":         g.record,
		"GET /v1/sets/{name}/records/{id}/raw":     g.raw,
		"GET /v1/sets/{name}/records/{id}/receipt": g.recordReceipt,
		"GET /v1/sets/{name}/records/{id}/absence": g.absence,
		"GET /v1/sets/{name}/count":                g.countRecords,
		"POST /v1/sets/{name}/lookup":              g.lookUp,
		"GET /v1/sets/{name}/watch":                g.watch,
		"GET /v1/deals":                            g.deals,
		"POST /v1/deals/status":                    g.dealStatus,
		"POST /v1/deals/accept":                    g.write(g.accept),
		"POST /v1/verify":                          g.verify,
		"GET /v1/export":                           g.export,
		"POST /v1/import":                          g.write(g.importExport),
		"GET /metrics":                             g.metrics,
	}
	for _, ledger := range []string{"/v1/ledgers/{owner}/{name}", "/v1/ordered/{name}"} {
		routes["GET "+ledger+"/entries"] = g.entries
		routes["POST "+ledger+"/entries"] = g.write(g.append(rawBody))
		routes["POST "+ledger+"/batch"] = g.write(g.append(batchBody))
		routes["GET "+ledger+"/entries/{index}/receipt"] = g.entryReceipt
		routes["GET "+ledger+"/count"] = g.countEntries
		routes["GET "+ledger+"/follow"] = g.follow
	}
	return routes
}

func (g *Gateway) routes() http.Handler {
	mux := http.NewServeMux()
	for pattern, h := range g.api() {
		mux.Handle(pattern, h)
	}
	page, _ := fs.Sub(files, "page")
	mux.Handle("/", handler(func(w http.ResponseWriter, r *http.Request) error {
		isAPI := strings.HasPrefix(r.URL.Path, "/v1/")
		if !isAPI && (r.Method == http.MethodGet || r.Method == http.MethodHead) {
			http.FileServerFS(page).ServeHTTP(w, r)
			return nil
		}
		allowed := allowedMethods(mux, r)
		if isAPI && allowed == "" {
			return problem{http.StatusNotFound, "no_route", "there is no such route: see /openapi.yaml"}
		}
		allowed = cmp.Or(allowed, http.MethodGet)
		w.Header().Set("Allow", allowed)
		return problem{http.StatusMethodNotAllowed, "no_method", "this route takes only " + allowed}
	}))
	mux.HandleFunc("GET /openapi.yaml", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		http.ServeFileFS(w, r, files, "openapi.yaml")
	})
	return mux
}

// allowedMethods lists those that a request's path has a route for.
func allowedMethods(mux *http.ServeMux, r *http.Request) string {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodHead, http.MethodPost} {
		other := r.WithContext(r.Context())
		other.Method = method
		if _, pattern := mux.Handler(other); pattern != "/" {
			allowed = append(allowed, method)
		}
	}
	return strings.Join(allowed, ", ")
}
