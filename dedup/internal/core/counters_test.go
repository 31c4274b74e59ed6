package core

import (
	"reflect"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestEveryCounterIsAdded(t *testing.T) {
	var one Counters
	for _, field := range reflect.ValueOf(&one).Elem().Fields() {
		assert.Equal(t, "kind", field.Kind(), reflect.Int64)
		field.SetInt(1)
	}
	var m Meter
	m.Add(one)
	m.Add(one)
	for field, value := range reflect.ValueOf(m.Total()).Fields() {
		assert.Equal(t, field.Name, value.Int(), 2)
	}
}
