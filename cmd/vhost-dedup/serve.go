package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"go.uber.org/zap"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/privilege"
	"vhost-dedup/internal/size"
)

func (a *app) serveCommand() *cobra.Command {
	var config daemon.Config
	var cacheMode, hostCache, compression, whenFull string
	var logging logFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the daemon",
		Long: `Serve every volume of the pool on a socket of its own and over NBD, making the
pool if there is none. Stopping, killing or upgrading the daemon only pauses its
guests.

Every flag can be set from the environment: --run-dir is VHOST_DEDUP_RUN_DIR.`,
		Example: `  vhost-dedup serve
  vhost-dedup serve --pool /ssd/pool --data /dev/sdb --memory 2G
  VHOST_DEDUP_METRICS=127.0.0.1:9741 vhost-dedup serve --socket-group kvm`,
		PreRunE: readEnvironment,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if config.Cache, err = cache.ParseMode(cacheMode); err != nil {
				return usageErrorf(cmd, "%v", err)
			}
			if config.AutoMemory {
				config.Memory = daemon.AutoMemory()
			} else if config.Memory < dedup.MinMemory {
				return usageErrorf(cmd, "--memory %s is too little; give at least %s", size.Exact(config.Memory), size.Exact(dedup.MinMemory))
			}
			if config.HostCache, err = hostCacheBytes(hostCache, config.Cache, config.Policy); err != nil {
				return usageErrorf(cmd, "--host-cache: %v", err)
			}
			compress, known := switchWords[strings.ToLower(compression)]
			if config.Uncompressed = !compress; !known {
				return usageErrorf(cmd, "--compression: %q is neither on nor off", compression)
			}
			if config.WaitWhenFull = strings.EqualFold(whenFull, "wait"); !config.WaitWhenFull && !strings.EqualFold(whenFull, "fail") {
				return usageErrorf(cmd, "--when-full: %q is neither fail nor wait", whenFull)
			}
			if config.StatsInterval != 0 && config.StatsInterval < shortestInterval {
				return usageErrorf(cmd, "--stats-interval must be at least %v, or 0 for no metrics lines", shortestInterval)
			}
			if config.Pool, err = a.pool(); err != nil {
				return err
			}
			if err := makeAbsolute(&config.RunDir, &config.Data); err != nil {
				return err
			}
			if config.Log, err = logging.logger(); err != nil {
				return err
			}
			config.Made = func() { config.Log.Info("made a new pool"+a.serviceHint(config.Pool), zap.String("pool", config.Pool)) }
			d, err := daemon.Prepare(cmd.Context(), config)
			if err != nil {
				return err
			}
			return privilege.AsOwner(config.Pool, func() error { return d.Serve(cmd.Context()) })
		},
	}
	config.AutoMemory = true
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&config.Data, "data", "", "file or block device at `PATH` for a new pool's data (default: a file in the pool)")
	flags.BoolVar(&config.Force, "force", false, "use --data even if it holds something else, destroying that")
	flags.BoolVar(&config.Adopt, "adopt-data", false, "accept data from another moment than the pool's directory, losing what differs")
	flags.StringVar(&cacheMode, "cache", "auto", "`MODE` of finding pages to borrow: auto, hints, inferred or off")
	flags.Var((*memoryFlag)(&config.Policy), "memory", "most `SIZE` for the index, cached metadata and the host cache, taken as needed; auto for an eighth of the RAM or the cgroup's limit, and at least 512M")
	flags.StringVar(&hostCache, "host-cache", "auto", "most `SIZE` of --memory for the host cache; 0 for none and no read-ahead; auto for all that is spare, with --cache auto")
	flags.StringVar(&compression, "compression", "on", "`MODE` on or off: whether imports and the compactor compress")
	flags.Var((*size.Flag)(&config.MaxData), "max-data", "most data to store (default: until the disk is full)")
	flags.StringVar(&whenFull, "when-full", "fail", "`MODE` for guests' writes that need space in a full pool: fail, or wait until there is room")
	flags.BoolVar(&config.VerifyDuplicates, "verify-duplicates", false, "compare the bytes before sharing a block")
	flags.StringVar(&config.RunDir, "run-dir", "", "`DIR` for the sockets (default: run in the pool)")
	flags.StringVar(&config.SocketGroup, "socket-group", "", "let `GROUP` use the volume, NBD, bridge and agent sockets")
	flags.Uint32Var(&config.VsockPort, "vsock-port", 0, "also take agents on the host's AF_VSOCK port `N`; they dial 7412")
	flags.StringVar(&config.Metrics, "metrics", "", "serve Prometheus metrics on `ADDR`, such as 127.0.0.1:9741")
	flags.DurationVar(&config.StatsInterval, "stats-interval", 10*time.Second, "time `D` between metrics lines in the log; 0 for none")
	offerChoices(cmd, "cache", "auto", "hints", "inferred", "off")
	offerChoices(cmd, "when-full", "fail", "wait")
	offerChoices(cmd, "memory", "auto")
	offerChoices(cmd, "host-cache", "auto", "0")
	offerChoices(cmd, "compression", "on", "off")
	logging.register(cmd)
	return a.withOperands(cmd)
}

// memoryFlag is --memory.
type memoryFlag layout.Policy

func (f *memoryFlag) Set(text string) (err error) {
	if f.AutoMemory = strings.EqualFold(text, "auto"); f.AutoMemory {
		return nil
	}
	if f.Memory, err = size.Parse(text); err != nil {
		return fmt.Errorf("%w, or auto", err)
	}
	return nil
}

func (f *memoryFlag) String() string {
	if f.AutoMemory {
		return "auto"
	}
	return size.Exact(f.Memory)
}

func (*memoryFlag) Type() string { return "SIZE" }

// hostCacheBytes reads --host-cache. The modes that are there to measure
// borrowing get a host cache only if its size is given.
func hostCacheBytes(text string, mode cache.Mode, policy layout.Policy) (int64, error) {
	if strings.EqualFold(text, "auto") {
		if mode == cache.Auto {
			return dedup.AutoHostCache, nil
		}
		return 0, nil
	}
	switch bytes, err := size.Parse(text); {
	case err != nil:
		return 0, fmt.Errorf("%w, or auto, or 0 for none", err)
	case bytes == 0:
		return 0, nil
	case mode == cache.Off:
		return 0, errors.New("--cache off means no cache of any kind; leave out one of the two")
	case bytes < leastHostCache:
		return 0, fmt.Errorf("%s is too little; give at least %s, or 0 for none", size.Format(bytes), size.Exact(leastHostCache))
	case policy.AutoMemory: // a host that has lost RAM must still start
		return min(bytes, policy.Memory), nil
	case bytes > policy.Memory:
		return 0, fmt.Errorf("%s does not fit within --memory %s; raise that too", size.Exact(bytes), size.Exact(policy.Memory))
	default:
		return bytes, nil
	}
}

// leastHostCache catches a size that lacks its unit.
const leastHostCache = 1 << 20

// shortestInterval keeps sampling from becoming a load of its own.
const shortestInterval = 10 * time.Millisecond

// makeAbsolute changes each path that is not empty.
func makeAbsolute(paths ...*string) (err error) {
	for _, path := range paths {
		if *path != "" && err == nil {
			*path, err = filepath.Abs(*path)
		}
	}
	return err
}

// logFlags are the flags of the commands that keep running.
type logFlags struct {
	format, level string
	root          func() *cobra.Command
}

func (l *logFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&l.format, "log-format", "auto", "`FORMAT` of the log: console, json, or auto for console on a terminal")
	cmd.Flags().StringVar(&l.level, "log-level", "info", "least `LEVEL` to log: debug, info, warn or error")
	l.root = cmd.Root
	offerChoices(cmd, "log-format", "auto", "console", "json")
	offerChoices(cmd, "log-level", "debug", "info", "warn", "error")
}

func (l *logFlags) logger() (*zap.Logger, error) {
	signal.Ignore(syscall.SIGPIPE) // guests must not lose their disks because the log lost its reader
	log, err := daemon.NewLogger(os.Stderr, l.format, l.level)
	if err == nil {
		for _, warning := range strayVariables(l.root()) {
			log.Warn(warning)
		}
	}
	return log, err
}
