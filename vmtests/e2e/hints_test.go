package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
)

func frameOf(b frontend.Buffer) hint.Frame { return hint.Frame(b.Address / hint.PageSize) }

func extentOf(b frontend.Buffer) hint.Extent {
	return hint.Extent{File: hint.FileID{Device: 1, Inode: 2}, Frame: frameOf(b), Pages: uint32(len(b.Bytes) / hint.PageSize)}
}

func (r rig) dialAgent(prove hint.Prover) (*hint.Client, error) {
	r.Helper()
	return r.dialAgentVia(r.daemon.RunPath("agent.vsock"), prove)
}

// dialAgentVia connects as a hybrid vsock device with that path does.
func (r rig) dialAgentVia(udsPath string, prove hint.Prover) (*hint.Client, error) {
	r.Helper()
	conn, err := net.Dial("unix", fmt.Sprint(udsPath, "_", hint.DefaultPort))
	r.must(err)
	r.Cleanup(func() { conn.Close() })
	return hint.Connect(conn, prove)
}

func proveWith(page frontend.Buffer) hint.Prover {
	return func(nonce []byte) (hint.Frame, error) {
		copy(page.Bytes, nonce)
		return frameOf(page), nil
	}
}

// startAgent connects as the agent of v's guest.
func (r rig) startAgent(v *workload.Volume) *hint.Client {
	r.Helper()
	agent, err := r.dialAgent(proveWith(v.RAM.Alloc(hint.PageSize)))
	r.must(err)
	return agent
}

func TestAgentCannotSpeakForAnotherGuest(t *testing.T) {
	r := newRig(t, "--cache", "hints")
	content := r.twins(workload.MiB, "victim", "reader")
	half := len(content) / 2
	victim, cache := r.lend("victim", content, frontend.Options{})
	hinted, unhinted := cache.Slice(0, half*blockSize), cache.Slice(half*blockSize, half*blockSize)
	victimsAgent := r.startAgent(victim)
	victimsAgent.Send(hint.Resident, extentOf(hinted))
	r.must(victimsAgent.Flush())
	r.eventually("the victim lends", func() bool { return r.stats().LendablePages == int64(half) })

	// Even with the power to plant the first nonce in the victim's memory.
	planted, rounds := victim.RAM.Alloc(hint.PageSize), 0
	for name, prove := range map[string]hint.Prover{
		"naming the victim's frame": func([]byte) (hint.Frame, error) { return frameOf(planted), nil },
		"planting one nonce": func(nonce []byte) (hint.Frame, error) {
			if rounds++; rounds == 1 {
				copy(planted.Bytes, nonce)
			}
			return frameOf(planted), nil
		},
	} {
		if _, err := r.dialAgent(prove); !errors.Is(err, hint.ErrRefused) {
			t.Errorf("%s gave %v", name, err)
		}
	}

	// Both guests have the same frame numbers. Hints must apply to the sender's.
	attacker := r.create("attacker", workload.MiB, frontend.Options{})
	attacker.RAM.Alloc(len(cache.Bytes))
	agent := r.startAgent(attacker)
	agent.Send(hint.Removed, extentOf(hinted))
	agent.Mark(hint.ScanBegin)
	agent.Mark(hint.ScanEnd)
	agent.Send(hint.Resident, extentOf(unhinted))
	// Hints apply in order, so the others have once this true one does.
	own := attacker.RAM.Alloc(blockSize)
	content[len(content)-1].Fill(own.Bytes)
	agent.Send(hint.Resident, extentOf(own))
	r.must(agent.Flush())
	r.eventually("the attacker lends its page", func() bool { return r.stats().LendablePages > int64(half) })

	r.expectBorrowed("after the false hints", "reader", content, half+1)
	if agents := r.stats().Agents; agents != 2 {
		t.Errorf("%d agents are connected, want 2", agents)
	}
}

// Firecracker and Cloud Hypervisor are played by the host: each VM listens on
// a path of its own, and dials that path with a port added.
func TestDocumentedVsockRecipeServesManyVMs(t *testing.T) {
	r := newRig(t, "--cache", "hints")
	manual, err := os.ReadFile("../../docs/hint-protocol.md")
	r.must(err)
	recipe := regexp.MustCompile("(?s)```sh\n(.*?)```").FindSubmatch(manual)
	if recipe == nil {
		t.Fatal("the manual has no recipe")
	}
	names, dir := []string{"a", "b", "c"}, t.TempDir()
	content := r.twins(workload.MiB, append([]string{"reader"}, names...)...)
	for _, name := range names {
		udsPath := filepath.Join(dir, name)
		cmd := exec.Command("sh", "-ec", string(recipe[1]))
		cmd.Env = append(os.Environ(), "RUN="+r.daemon.RunPath(""), "UDS_PATH="+udsPath)
		r.must(cmd.Run())
		own, err := net.Listen("unix", udsPath)
		r.must(err)
		t.Cleanup(func() { own.Close() })
	}

	const share = 64 // blocks that each VM reports
	for _, when := range []string{"at first", "after a restart"} {
		for i, name := range names {
			v, cache := r.lend(name, content, frontend.Options{})
			agent, err := r.dialAgentVia(filepath.Join(dir, name), proveWith(v.RAM.Alloc(hint.PageSize)))
			r.must(err)
			agent.Send(hint.Resident, extentOf(cache.Slice(i*share*blockSize, share*blockSize)))
			r.must(agent.Flush())
		}
		r.eventually("all VMs lend", func() bool { return r.stats().LendablePages == int64(len(names)*share) })
		r.expectBorrowed(when, "reader", content, len(names)*share)
		r.must(r.daemon.Restart(t.Context()))
	}
}

// poison marks the liar's own bytes. It is in no test block.
var poison = []byte("\xfeliar's\xfe")

// lie makes the liar's pages lendable again, and then keeps spoiling and
// mending them: some for long, and some for just long enough to fall between
// a check and a copy.
func lie(liar *workload.Volume, cache frontend.Buffer, agent *hint.Client, random *rand.Rand) error {
	pages := len(liar.Blocks)
	if err := liar.Load(cache); err != nil {
		return err
	}
	for range 8 {
		page := cache.Page(random.IntN(pages)).Bytes
		copy(page, bytes.Repeat(poison, blockSize/len(poison)))

		e := hint.Extent{File: hint.FileID{Inode: random.Uint64()}, Frame: frameOf(cache) + hint.Frame(random.IntN(2*pages)), Pages: 1 + random.Uint32N(4)}
		if random.IntN(4) == 0 {
			e.Frame = hint.Frame(random.Uint64N(1 << 36))
		}
		agent.Send([]hint.Kind{hint.Added, hint.Resident, hint.Removed}[random.IntN(3)], e)
	}
	if err := agent.Flush(); err != nil {
		return err
	}
	saved := make([]byte, len(poison))
	for range 20_000 {
		word := cache.Bytes[random.IntN(len(cache.Bytes)/len(poison))*len(poison):][:len(poison)]
		copy(saved, word)
		copy(word, poison)
		copy(word, saved)
	}
	time.Sleep(time.Millisecond) // lets the reader meet the spoiled pages
	return nil
}

func TestLyingLenderIsNeverSeen(t *testing.T) {
	const depth = 64
	r := newRig(t)
	content := r.twins(workload.MiB, "liar", "reader")
	liar, cache := r.lend("liar", content, frontend.Options{})
	agent, random := r.startAgent(liar), rand.New(rand.NewPCG(3, 4))
	stopLiar := r.background(func(func() bool) error { return lie(liar, cache, agent, random) })

	reader := r.attach("reader", content, frontend.Options{})
	watched, looks := reader.Buffer(0).Slice(0, depth*blockSize).Bytes, 0
	stopWatcher := r.background(func(func() bool) error {
		looks++
		time.Sleep(time.Microsecond) // leaves the daemon a processor
		if bytes.Contains(watched, poison) {
			return errors.New("the liar's bytes appeared in the reader's buffer")
		}
		return nil
	})

	_, err := reader.Run(workload.Job{Random: true, Depth: depth, Until: count(readsBesideLiar)})
	r.must(err)
	stopLiar()
	stopWatcher()

	stats := r.stats()
	ofReader := stats.Volumes[slices.IndexFunc(stats.Volumes, func(v control.VolumeStats) bool { return v.Name == "reader" })]
	t.Logf("%d reads, %d looks at the buffer: %d blocks borrowed, %d borrows rejected, %d hints", readsBesideLiar, looks, ofReader.BlocksReadBorrowed, ofReader.BorrowsRejected, stats.Hints)
	if ofReader.BlocksReadBorrowed < readsBesideLiar/4 || ofReader.BorrowsRejected == 0 || stats.Hints == 0 {
		t.Error("the liar was not put to the test")
	}
}
