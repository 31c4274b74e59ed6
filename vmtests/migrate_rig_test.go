package vmtests

import (
	"strings"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
)

// A migrant is a guest that goes from QEMU to QEMU, and checks its disk and its
// page cache all the while. Each move names the rig that it goes to, which may
// have another pool. The volumes have the same names there.
type migrant struct {
	*agentGuest // on the QEMU and the rig that have it now
	config      guest.Config
	volumes     []string
}

// The checks run on their own and report through files, since a command's reply
// is lost in a move.
//
// The first keeps two files in the page cache. Only the daemon writes those
// pages, and they hold something else in each round, so one that a migration
// misses fails the comparison. The second is fio, with a new pattern in each pass.
const migrantChecks = `cat >/tmp/cache <<'END'
set -- a b
while :; do
	guesttool evict /mnt/a 0; guesttool evict /mnt/b 0
	cat /mnt/$1 /mnt/$2 >/dev/null
	cmp /mnt/a /tmp/a; cmp /mnt/b /tmp/b
	set -- $2 $1
	echo >>/tmp/cache.rounds; [ ! -e /tmp/stop ] || exit 0
done
END
cat >/tmp/fio <<'END'
pass=1000
while :; do
	pass=$((pass + 1))
	fio --minimal --name=pass --filename=/dev/vda --offset=96M --size=2M --loops=2 --ioengine=libaio --direct=1 --iodepth=32 \
		--allow_mounted_write=1 --rw=randwrite --bsrange=512-32k --verify=pattern --verify_fatal=1 --verify_pattern=0x$pass%o >/dev/null
	echo >>/tmp/fio.rounds; [ ! -e /tmp/stop ] || exit 0
done
END
for file in a b; do head -c 2097152 /dev/urandom >/tmp/$file; cp /tmp/$file /mnt; done; sync
for job in cache fio; do
	(set +e; sh -e /tmp/$job; echo $? >/tmp/$job.status) >/tmp/$job.log 2>&1 &
done`

// bootMigrant boots a guest on the rig's volume "disk", of 128 MiB or more, and any others.
func (r *rig) bootMigrant(others ...string) *migrant {
	r.t.Helper()
	files := r.agentFiles()
	files["/usr/local/bin/guesttool"] = r.guestProgram("vmtests/guesttool")
	g := &migrant{volumes: append([]string{"disk"}, others...), config: guest.Config{
		Migratable: true, DiskOptions: "num-queues=2", Files: files,
		Tools: []guest.Tool{guest.Fio, guest.Ext4}, Modules: []string{"vmw_vsock_virtio_transport"},
		KernelArgs: "init_on_alloc=0", // or the guest itself would dirty each page that it reads into
		Args:       []string{"-device", "pcie-root-port,id=port1,chassis=1"},
	}}
	g.agentGuest = &agentGuest{machine: g.launch(r, false), rig: r}
	g.sh("mkfs.ext4 -q /dev/vda 96M; mount -t ext4 /dev/vda /mnt")
	return g
}

func (g *migrant) launch(on *rig, incoming bool) *machine {
	on.t.Helper()
	config := g.config
	config.Incoming = incoming
	for _, name := range g.volumes {
		config.Disks = append(config.Disks, on.daemon.Socket(name))
	}
	return on.boot(config)
}

// anotherHost returns a rig with a pool of its own, to which the volumes migrate
// through a store in a directory.
func (r *rig) anotherHost(volumes []string, serveFlags ...string) (other *rig, store string) {
	r.t.Helper()
	other, store = newRig(r.t, serveFlags...), r.bed.Path("store")
	r.daemon.Env = []string{"VHOST_DEDUP_STORE=" + store, "VHOST_DEDUP_STORE_KEY_FILE=" + r.bed.Path("key")}
	other.daemon.Env, other.qemu = r.daemon.Env, r.qemu
	r.cli("store", "init")
	r.cli(append([]string{"volume", "send"}, volumes...)...)
	other.cli(append([]string{"volume", "receive"}, volumes...)...)
	return other, store
}

func (g *migrant) startChecks() {
	g.t.Helper()
	g.sh(migrantChecks)
	g.expectWhole()
}

// awaitChecks waits until a condition holds for each job. After two minutes it shows
// whether the guest is waiting for the disk, or for something else.
func awaitChecks(condition string) string {
	return `limit=$(($(cut -d. -f1 /proc/uptime) + 120))
		for job in cache fio; do until ` + condition + `; do
			usleep 50000; read -r now _ </proc/uptime; [ ${now%.*} -ge $limit ] || continue
			echo "$job is stuck"; cat /sys/block/vda/inflight /proc/interrupts; ps
			for pid in $(pidof fio cat cmp); do cat /proc/$pid/stack; done; break
		done; done
		`
}

// expectWhole waits for both checks to finish the round that they are in.
func (g *migrant) expectWhole() {
	g.t.Helper()
	g.expect(": >/tmp/cache.rounds; : >/tmp/fio.rounds; "+awaitChecks("[ -s /tmp/$job.rounds ] || [ -s /tmp/$job.status ]")+
		`cat /tmp/cache.log /tmp/fio.log /tmp/*.status 2>/dev/null || true`, "")
}

func (g *migrant) stopChecks() {
	g.t.Helper()
	g.expect("touch /tmp/stop; "+awaitChecks("[ -s /tmp/$job.status ]")+`cat /tmp/cache.log /tmp/fio.log /tmp/*.status
		dmesg | grep -E 'I/O error|is not a head|out of range|EXT4-fs error' || true`, "0\n0")
}

// A transit is a live migration under way.
type transit struct {
	*migrant
	to     *rig
	target *machine
}

// depart starts a second QEMU on a rig, and a migration to it.
func (g *migrant) depart(to *rig, pace guest.Pace) transit {
	g.t.Helper()
	j, uri := transit{g, to, g.launch(to, true)}, "unix:"+to.bed.Path("migration")
	check(g.t, j.target.Receive(uri))
	check(g.t, g.Send(uri, pace))
	j.await(func(m guest.Migration) bool { return m.Status == "active" })
	return j
}

func (j transit) await(reached func(guest.Migration) bool) {
	j.t.Helper()
	_, err := j.AwaitMigration(step(j.t), reached)
	check(j.t, err)
}

// arrive lets the migration end, and quits the source once the guest has shown
// that it needs no more of it. It returns QEMU's account.
func (j transit) arrive() guest.Migration {
	j.t.Helper()
	check(j.t, j.SetPace(guest.Finish))
	source := j.machine
	account := source.expectMigration("completed")
	j.settle(j.to, j.target)
	source.Kill()
	return account
}

func (j transit) cancel() {
	j.t.Helper()
	j.qmp("migrate_cancel", nil)
	j.expectMigration("cancelled")
	j.target.Kill()
}

// settle goes on with the guest on a QEMU that is receiving it.
func (g *migrant) settle(on *rig, target *machine) {
	g.t.Helper()
	target.expectMigration("completed")
	g.machine, g.rig = target, on
	g.qmp("cont", nil) // for a guest that was paused
	g.sh("dd if=/dev/vda of=/dev/null bs=4k count=1 iflag=direct")
}

// move is a whole live migration, in which the guest reads into pages that have
// been sent already.
func (g *migrant) move(to *rig) guest.Migration {
	g.t.Helper()
	j := g.depart(to, guest.Linger)
	j.await(func(m guest.Migration) bool { return m.RAM.Passes > 2 })
	daemon := control.NewClient(g.rig.daemon.RunPath("control")) // cheaper to poll than a command
	blocksRead := func() int64 { return assert.Must(daemon.Stats(g.t.Context())).BlocksRead }
	enough := blocksRead() + 1024
	j.await(func(guest.Migration) bool { return blocksRead() > enough })
	return j.arrive()
}

// save writes the guest to a file, and ends its QEMU.
func (g *migrant) save() (file string) {
	g.t.Helper()
	file = g.rig.bed.Path("saved")
	check(g.t, g.Send("exec:cat >"+file+".part && mv "+file+".part "+file, guest.Finish))
	g.expectMigration("completed")
	eventually(g.t, "the file is whole", func() bool { return exists(file) })
	g.Kill()
	return file
}

func (g *migrant) restore(on *rig, file string) {
	g.t.Helper()
	target := g.launch(on, true)
	check(g.t, target.Receive("exec:cat "+file))
	g.settle(on, target)
}

func (m *machine) expectMigration(status string) guest.Migration {
	m.t.Helper()
	account, err := m.AwaitMigration(step(m.t), nil)
	if check(m.t, err); account.Status != status {
		m.t.Fatalf("the migration is %+v, want %s", account, status)
	}
	return account
}

// expectNoWarning checks that the daemon took every guest for the current one.
func (r *rig) expectNoWarning() {
	r.t.Helper()
	for _, warning := range []string{"since this VM was saved", "dropped the front end"} {
		if strings.Contains(r.daemon.Log(), warning) {
			r.t.Fatalf("the daemon logged %q", warning)
		}
	}
}
