package core

import (
	"go.uber.org/zap"
)

// Log is a pool's.
type Log struct {
	*zap.Logger
	Advice func(error) string // as in dedup.Options; may be nil
}

// Failure logs an error with the remedy that the pool's user knows.
func (l Log) Failure(message string, err error, fields ...zap.Field) {
	if fields = append(fields, zap.Error(err)); l.Advice != nil {
		if remedy := l.Advice(err); remedy != "" {
			fields = append(fields, zap.String("remedy", remedy))
		}
	}
	l.Error(message, fields...)
}
