package hostmemory

import (
	"testing"
	"testing/fstest"

	"vhost-dedup/internal/testkit/assert"
)

func TestLowestLimitOfTheProcessesGroupsCounts(t *testing.T) {
	const (
		v2        = "30 20 0:26 / /cg rw - cgroup2 cgroup2 rw\n"
		v1        = "31 20 0:27 / /v1/cpu rw - cgroup cgroup rw,cpu\n32 20 0:28 / /v1/memory rw - cgroup cgroup rw,memory,pids\n"
		container = "32 20 0:28 /docker/a /v1/memory ro - cgroup cgroup rw,memory\n"
	)
	type files map[string]string
	for name, c := range map[string]struct {
		mounts, groups string
		files          files
		want           int64
	}{
		"no /proc":      {"", "", nil, unlimited},
		"no limit":      {v2, "0::/a\n", files{"cg/a/memory.max": "max\n", "cg/b/memory.max": "1\n", "cg/a/c/memory.max": "1\n"}, unlimited},
		"its own":       {v2, "0::/a/b:c\n", files{"cg/a/b:c/memory.max": "100\n", "cg/a/memory.max": "200\n"}, 100},
		"an ancestor's": {v2, "0::/a/b/c\n", files{"cg/a/b/c/memory.max": "300\n", "cg/a/b/memory.max": "max\n", "cg/a/memory.max": "200\n"}, 200},
		"throttled":     {v2, "0::/a\n", files{"cg/a/memory.max": "300\n", "cg/a/memory.high": "250\n"}, 250},
		"a namespace":   {v2, "0::/\n", files{"cg/memory.max": "100\n"}, 100},
		"outside it":    {v2, "0::/../b\n", files{"cg/memory.max": "100\n"}, unlimited},
		"both versions": {v1 + v2, "5:cpu:/b\n4:memory,pids:/a/b\n0::/b\n", files{
			"v1/memory/a/b/memory.limit_in_bytes": "9223372036854771712\n", "v1/memory/a/memory.limit_in_bytes": "400\n",
			"v1/memory/b/memory.limit_in_bytes": "1\n", "cg/a/memory.max": "1\n",
		}, 400},
		"a container":    {container, "4:memory:/docker/a/b\n", files{"v1/memory/memory.limit_in_bytes": "500\n", "v1/memory/b/memory.limit_in_bytes": "450\n"}, 450},
		"another's":      {container, "4:memory:/docker/ab\n", files{"v1/memory/memory.limit_in_bytes": "500\n"}, unlimited},
		"garbled groups": {v2, "what\n\n", files{"cg/a/memory.max": "1\n"}, unlimited},
	} {
		root := fstest.MapFS{"proc/self/mountinfo": {Data: []byte(c.mounts)}, "proc/self/cgroup": {Data: []byte(c.groups)}}
		for path, text := range c.files {
			root[path] = &fstest.MapFile{Data: []byte(text)}
		}
		assert.Equal(t, name, cgroupLimit(root), c.want)
	}
}
