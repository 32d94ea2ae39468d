package gateway

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"mime"
	"net/http"
	"strconv"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/bdso-project/bdso/node/client"
)

const (
	// defaultLimit and maxLimit are how many items a page has. It also ends at pageBytes of records.
	defaultLimit = 100
	maxLimit     = 4096
	pageBytes    = 4 << 20
	// maxBody is the largest body of a batch, a deal or a receipt, in bytes.
	maxBody = 16 << 20
	// keepAlive is how often an idle stream of events gets a comment.
	keepAlive = 15 * time.Second
)

// A handler's error becomes the response, unless it has begun to write one.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		fail(w, problemOf(err))
	}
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

func fail(w http.ResponseWriter, p problem) { send(w, p.status, problemJSON{p}) }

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

func readOptions(r *http.Request) ([]client.ReadOption, error) {
	eventual, err := strconv.ParseBool(cmp.Or(r.URL.Query().Get("eventual"), "false"))
	if err != nil {
		return nil, badRequest("eventual must be true or false")
	} else if eventual {
		return []client.ReadOption{client.WithDeals(), client.Eventual()}, nil
	}
	return []client.ReadOption{client.WithDeals()}, nil
}

// collect reads one page of values, and reports whether there are more.
func collect[T, J any](
	r *http.Request, values iter.Seq2[T, error], convert func(T) (value J, size int),
) (page []J, more bool, _ error) {
	limit, err := number("limit", r.URL.Query().Get("limit"), defaultLimit, maxLimit)
	if err != nil {
		return nil, false, err
	}
	page = []J{}
	total := 0
	for value, err := range values {
		if err != nil || len(page) == int(limit) || total >= pageBytes {
			return page, err == nil, err
		}
		converted, size := convert(value)
		page = append(page, converted)
		total += size
	}
	return page, false, nil
}

func readBody(r *http.Request, limit int) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(limit)+1))
	if len(body) > limit {
		return nil, problem{
			http.StatusRequestEntityTooLarge, "too_large", fmt.Sprintf("the body is over %d bytes", limit),
		}
	} else if err != nil {
		return nil, badRequest("the body was cut short")
	}
	return body, nil
}

// A bodyReader gets the records of a write.
type bodyReader func(*http.Request) ([][]byte, error)

// rawBody takes the exact bytes as one record.
func rawBody(r *http.Request) ([][]byte, error) {
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind == "multipart/form-data" {
		return nil, badRequest("the body is the record itself, not a form: with curl, use --data-binary @FILE")
	}
	body, err := readBody(r, client.MaxRecordSize)
	return [][]byte{body}, err
}

type batchJSON struct {
	Records []struct {
		Text   *string `json:"text"`
		Base64 *[]byte `json:"base64"`
	} `json:"records"`
}

var errBadBatch = badRequest(`the body must be UTF-8 JSON like {"records": [{"text": "…"}, {"base64": "…"}]}`)

// tooDense reports whether a JSON text has more values than a batch of its size can. Each takes about a
// hundred bytes to decode, and "0," is one.
func tooDense(text []byte) bool {
	const shortest = len(`"text":"",`)
	const spare = 64 // A small batch gets the error that names its bad record.
	commas := 0
	inString := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			inString = !inString
		case c == '\\':
			i++
		case c == ',' && !inString:
			commas++
		}
	}
	return commas > len(text)/shortest+spare
}

func batchBody(r *http.Request) (records [][]byte, _ error) {
	body, err := readBody(r, maxBody)
	if err != nil {
		return nil, err
	}
	if tooDense(body) {
		return nil, errBadBatch
	}
	var batch batchJSON
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\ufeff"))))
	decoder.DisallowUnknownFields()
	// The decoder would quietly replace bytes that are not UTF-8, and a record cannot be taken back.
	if err := decoder.Decode(&batch); err != nil || decoder.More() || !utf8.Valid(body) || len(batch.Records) == 0 {
		return nil, errBadBatch
	}
	records = make([][]byte, 0, len(batch.Records))
	for i, record := range batch.Records {
		switch {
		case (record.Text == nil) == (record.Base64 == nil):
			return nil, badRequest("record %d needs exactly one of text and base64", i+1)
		case record.Text != nil:
			records = append(records, []byte(*record.Text))
		default:
			records = append(records, *record.Base64)
		}
	}
	return records, nil
}

// stream sends values as server-sent events, each with the ID that resumes after it. A failure is sent
// as a last event, "problem".
func stream[T any](
	w http.ResponseWriter, values iter.Seq2[T, error], convert func(T) (id string, record client.RecordJSON),
) {
	w.Header().Set("Content-Type", "text/event-stream")
	var mu sync.Mutex
	ended := false
	control := http.NewResponseController(w)
	write := func(text string, last bool) bool {
		mu.Lock()
		defer mu.Unlock()
		if !ended {
			_ = control.SetWriteDeadline(time.Now().Add(time.Minute))
			_, err := io.WriteString(w, text)
			ended = cmp.Or(err, control.Flush()) != nil || last
		}
		return !ended
	}
	defer write("", true)
	go func() {
		for write(":\n\n", false) {
			time.Sleep(keepAlive)
		}
	}()
	for value, err := range values {
		if err != nil {
			data, _ := json.Marshal(problemJSON{problemOf(err)})
			write("event: problem\ndata: "+string(data)+"\n\n", true)
			return
		}
		id, record := convert(value)
		if data, _ := json.Marshal(record); !write("id: "+id+"\ndata: "+string(data)+"\n\n", false) {
			return
		}
	}
}
