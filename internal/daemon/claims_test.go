package daemon

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
)

func TestOnlyARunningJobRefusesThoseBehindIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		behind := func(holder context.Context) error {
			c := newNameClaim(holder)
			defer time.AfterFunc(time.Hour, func() { close(c.released) }).Stop()
			return c.await(t.Context(), "a")
		}
		assert.OK(t, behind(t.Context()))
		job, interrupt := context.WithCancel(asJob(t.Context(), "pulled"))
		err := behind(job)
		assert.True(t, "the job is named", fault.KindOf(err) == fault.Conflict && strings.Contains(err.Error(), `"a" is being pulled`))
		time.AfterFunc(jobGrace/2, interrupt)
		assert.OK(t, behind(job))
	})
}
