package outsider

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
)

// An object is the fields of a JSON object that have yet to be taken.
type object struct {
	fields map[string]json.RawMessage
	err    error
}

func parse(text []byte) *object {
	o := &object{fields: map[string]json.RawMessage{}}
	decoder := json.NewDecoder(bytes.NewReader(text))
	start, _ := decoder.Token()
	o.need(json.Valid(text) && start == json.Delim('{'), "it is no JSON object")
	for o.err == nil && decoder.More() {
		key, _ := decoder.Token()
		name := fmt.Sprint(key)
		var value json.RawMessage
		o.err = decoder.Decode(&value)
		o.need(o.fields[name] == nil, name+" is repeated")
		o.fields[name] = value
	}
	return o
}

func (o *object) need(holds bool, problem string) {
	if !holds {
		o.err = errors.Join(o.err, errors.New(problem))
	}
}

// take returns the zero value for a field that is left out.
func take[T any](o *object, name string) (value T) {
	if text, found := o.fields[name]; found {
		o.err = errors.Join(o.err, json.Unmarshal(text, &value))
		delete(o.fields, name)
	}
	return value
}

// done refuses the fields that nothing has taken.
func (o *object) done() error {
	for name := range o.fields {
		o.need(false, name+" has no place here")
	}
	return o.err
}
