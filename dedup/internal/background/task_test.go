package background

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/testkit/assert"
)

func TestTaskRunsWhenItIsDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := New(Goroutines{}), time.Now()
		answers := []Next{Next(time.Minute), WhenWoken, Never}
		var runs []time.Duration
		task := s.Add("test", time.Second, func() Next {
			runs = append(runs, time.Since(began))
			return answers[len(runs)-1]
		})
		for range 3 {
			time.Sleep(time.Hour)
			task.Wake()
		}
		time.Sleep(time.Hour)
		s.Stop()
		assert.Equal(t, "runs", fmt.Sprint(runs), "[1h0m1s 1h1m2s 2h0m1s]")
	})
}

func TestStopWaitsForTasksAndRefusesCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, runs := New(Goroutines{}), 0
		run := func() Next { time.Sleep(time.Minute); runs++; return WhenWoken }
		s.Add("early", 0, run).Wake()
		synctest.Wait()
		assert.True(t, "the first stop waits", s.Stop() && runs == 1 && !s.Stop())
		s.Add("late", 0, run).Wake()
		time.Sleep(time.Hour)
		assert.Equal(t, "runs", runs, 1)
		assert.Fails(t, s.Enter(), core.ErrClosed)
	})
}
