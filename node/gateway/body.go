package gateway

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	jsonv1 "github.com/go-json-experiment/json/v1"

	"github.com/bdso-project/bdso/node/client"
)

const (
	// maxBody is the largest body of a batch or a deal, in bytes.
	maxBody = 16 << 20
	// maxDiscarded is how much is read of a body that is refused.
	maxDiscarded = 1 << 30
	// stallTimeout is how long a caller may send nothing of its body.
	stallTimeout = 30 * time.Second
)

// A patientBody fails once its bytes stop moving, however long it is.
type patientBody struct {
	io.ReadCloser
	control  *http.ResponseController
	patience time.Duration
	hasRead  bool
	err      error
}

// watchBody also bounds the server's own wait for a body that no handler reads.
func watchBody(w http.ResponseWriter, r *http.Request, patience time.Duration) *patientBody {
	b := &patientBody{ReadCloser: r.Body, control: http.NewResponseController(w), patience: patience}
	if r.ContentLength == 0 {
		b.err = io.EOF
	} else {
		_ = b.control.SetReadDeadline(time.Now().Add(patience))
	}
	return b
}

func (b *patientBody) Read(p []byte) (n int, _ error) {
	if b.err != nil {
		return 0, b.err
	}
	b.hasRead = true
	_ = b.control.SetReadDeadline(time.Now().Add(b.patience))
	n, b.err = b.ReadCloser.Read(p)
	if errors.Is(b.err, io.EOF) { // The server goes on reading, to notice a caller that leaves.
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, b.err
}

// discardBody reads the rest of a body that is refused. Many programs look for an answer only once they have sent it
// all, and to hang up on them sooner would show as a reset.
func discardBody(r *http.Request) {
	body, ok := r.Body.(*patientBody)
	waitsToSend := r.Header.Get("Expect") != "" && ok && !body.hasRead
	if !waitsToSend {
		_, _ = io.CopyN(io.Discard, r.Body, maxDiscarded)
	}
}

var errCutShort = badRequest("the body was cut short")

func checkUnencoded(r *http.Request) error {
	for _, coding := range r.Header.Values("Content-Encoding") {
		if coding != "" && !strings.EqualFold(coding, "identity") {
			message := fmt.Sprintf("the body has the Content-Encoding %.40q: send it uncompressed", coding)
			return problem{http.StatusUnsupportedMediaType, "encoded", message}
		}
	}
	return nil
}

// A longBody is a body of any size. Unlike the request's own, it may be read by a goroutine that outlives its handler.
type longBody struct {
	mu sync.Mutex
	// body is nil once it is released.
	body  io.Reader
	isCut bool
}

func openLongBody(r *http.Request) (*longBody, error) {
	return &longBody{body: r.Body}, checkUnencoded(r)
}

func (b *longBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.body == nil {
		return 0, io.ErrClosedPipe
	}
	n, err := b.body.Read(p)
	b.isCut = err != nil && !errors.Is(err, io.EOF)
	return n, err
}

// release ends the reading. It fails if the body has, since what was made of it then means nothing.
func (b *longBody) release() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.body = nil
	if b.isCut {
		return errCutShort
	}
	return nil
}

func readBody(r *http.Request, limit int) ([]byte, error) {
	if err := checkUnencoded(r); err != nil {
		return nil, err
	}
	tooLarge := problem{http.StatusRequestEntityTooLarge, "too_large", fmt.Sprintf("the body is over %d bytes", limit)}
	if r.ContentLength > int64(limit) {
		return nil, tooLarge
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, int64(limit)+1))
	if len(body) > limit {
		return nil, tooLarge
	}
	if err != nil {
		return nil, errCutShort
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
	Records []itemJSON `json:"records"`
}

// An itemJSON is a record. In a look-up it may be only an ID.
type itemJSON struct {
	Text   *string `json:"text"`
	Base64 *string `json:"base64"`
	ID     *string `json:"id"`
}

func (item itemJSON) record(number int) ([]byte, error) {
	switch {
	case (item.Text == nil) == (item.Base64 == nil) || item.ID != nil:
		return nil, badRequest("record %d needs exactly one of text and base64", number)
	case item.Text != nil:
		return []byte(*item.Text), nil
	}
	data, err := base64.StdEncoding.DecodeString(*item.Base64)
	if err != nil {
		return nil, badRequest("record %d is not in base64", number)
	}
	return data, nil
}

func (item itemJSON) id(number int) (client.ID, error) {
	if item.ID != nil && item.Text == nil && item.Base64 == nil {
		return client.ParseID(*item.ID)
	}
	record, err := item.record(number)
	return client.IDOf(record), err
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

func batchBody(r *http.Request) ([][]byte, error) { return readBatch(r, itemJSON.record) }

func readBatch[T any](r *http.Request, convert func(item itemJSON, number int) (T, error)) ([]T, error) {
	body, err := readBody(r, maxBody)
	if err != nil {
		return nil, err
	}
	if tooDense(body) {
		return nil, errBadBatch
	}
	var batch batchJSON
	// Unlike the standard decoder, this one refuses a key that is given twice in any case, anything after the value,
	// and text that it would have to change.
	err = json.Unmarshal(bytes.TrimPrefix(body, []byte("\ufeff")), &batch,
		json.RejectUnknownMembers(true), json.MatchCaseInsensitiveNames(true), jsonv1.MatchCaseSensitiveDelimiter(true))
	if err != nil {
		return nil, badRequest("%s%s", errBadBatch.Message, placeOf(err))
	}
	if len(batch.Records) == 0 {
		return nil, errBadBatch
	}
	values := make([]T, len(batch.Records))
	for i, item := range batch.Records {
		values[i], err = convert(item, i+1)
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

// placeOf says where a JSON text goes wrong, in the user's terms.
func placeOf(err error) string {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return fmt.Sprintf(", but at byte %d: %.100s", syntax.ByteOffset, syntax.Err)
	}
	if meaning, ok := errors.AsType[*json.SemanticError](err); ok {
		return fmt.Sprintf(", and is not at byte %d", meaning.ByteOffset)
	}
	return ""
}
