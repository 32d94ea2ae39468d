package gateway

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/bdso-project/bdso/node/client"
)

const (
	// defaultLimit and maxLimit are how many items a page has. It also ends at pageBytes of records.
	defaultLimit = 100
	maxLimit     = 4096
	pageBytes    = 4 << 20
)

// A handler's error becomes the response, unless it has begun to write one.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := checkOnce(r)
	if err == nil {
		err = h(w, r)
	}
	if err != nil {
		fail(w, r, problemOf(err))
	}
}

// lists has, by route, the parameter that takes several items: repeated, or with commas between.
var lists = map[string]string{"GET /v1/export": "name", "POST /v1/verify": "id"}

// checkOnce refuses a request that says one thing in two ways, or in a way that would be passed over.
func checkOnce(r *http.Request) error {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return badRequest("the parameters cannot be decoded: %.80s", err)
	}
	for name, values := range query {
		list, hasList := lists[r.Pattern]
		if len(slices.Compact(values)) > 1 && (!hasList || name != list) {
			return badRequest("the parameter %.40q is given twice", name)
		}
	}
	if len(slices.Compact(slices.Clone(r.Header.Values("Idempotency-Key")))) > 1 {
		return badRequest("the header Idempotency-Key is given twice")
	}
	return nil
}

// A problem is an error as the API reports it.
type problem struct {
	status  int
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (p problem) Error() string { return p.Message }

func badRequest(format string, args ...any) problem {
	return problem{http.StatusBadRequest, "invalid", fmt.Sprintf(format, args...)}
}

func problemOf(err error) problem {
	if p, ok := errors.AsType[problem](err); ok {
		return p
	}
	for _, kind := range []struct {
		err    error
		status int
		code   string
	}{
		{client.ErrInvalid, http.StatusBadRequest, "invalid"},
		{client.ErrNotFound, http.StatusNotFound, "not_found"},
		{client.ErrPresent, http.StatusConflict, "present"},
		{client.ErrConflict, http.StatusConflict, "conflict"},
		{client.ErrRefused, http.StatusForbidden, "refused"},
		{client.ErrNoQuorum, http.StatusServiceUnavailable, "no_quorum"},
		{client.ErrWrongCluster, http.StatusBadGateway, "wrong_cluster"},
	} {
		if errors.Is(err, kind.err) {
			return problem{kind.status, kind.code, err.Error()}
		}
	}
	return problem{http.StatusInternalServerError, "internal", err.Error()}
}

type problemJSON struct {
	Error problem `json:"error"`
}

func fail(w http.ResponseWriter, r *http.Request, p problem) {
	discardBody(r)
	send(w, p.status, problemJSON{p})
}

func send[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // It fails only if the caller has left.
}

// reply sends the value unless there is an error, which it returns.
func reply[T any](w http.ResponseWriter, value T, err error) error {
	if err == nil {
		send(w, http.StatusOK, value)
	}
	return err
}

// number reads a positive number from the path or the query.
func number(name, text string, fallback, most uint64) (uint64, error) {
	if text == "" {
		return fallback, nil
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil || n < 1 || n > most {
		return 0, badRequest("%s must be a number from 1 to %d", name, most)
	}
	return n, nil
}

// isOn reads a parameter that is false unless it is given.
func isOn(r *http.Request, name string) (bool, error) {
	on, err := strconv.ParseBool(cmp.Or(r.URL.Query().Get(name), "false"))
	if err != nil {
		return false, badRequest("%s must be true or false", name)
	}
	return on, nil
}

// listed returns the items of the route's parameter in [lists].
func listed(r *http.Request) (items []string) {
	for _, value := range r.URL.Query()[lists[r.Pattern]] {
		items = append(items, strings.Split(value, ",")...)
	}
	return items
}

// optionIf returns the option if its parameter is on, and otherwise nil, which changes no read.
func optionIf(r *http.Request, name string, option client.ReadOption) (client.ReadOption, error) {
	if on, err := isOn(r, name); !on {
		return nil, err
	}
	return option, nil
}

func readOptions(r *http.Request) ([]client.ReadOption, error) {
	eventual, err := optionIf(r, "eventual", client.Eventual())
	details, detailsErr := optionIf(r, "details", client.WithDetails())
	return []client.ReadOption{client.WithDeals(), eventual, details}, cmp.Or(err, detailsErr)
}

// collect reads one page of values, and reports whether there are more.
func collect[T, J any](
	r *http.Request, read func(limit client.ReadOption) iter.Seq2[T, error], convert func(T) (value J, size int),
) (page []J, more bool, _ error) {
	limit, err := number("limit", r.URL.Query().Get("limit"), defaultLimit, maxLimit)
	if err != nil {
		return nil, false, err
	}
	page = []J{}
	total := 0
	for value, err := range read(client.Limit(int(limit) + 1)) {
		if err != nil || len(page) == int(limit) || total >= pageBytes {
			return page, err == nil, err
		}
		converted, size := convert(value)
		page = append(page, converted)
		total += size
	}
	return page, false, nil
}
