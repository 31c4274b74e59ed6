// Package report prints the daemon's state for people.
package report

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf8"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// A table is rows of cells.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t table) write(w io.Writer) error {
	aligned := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, row := range t {
		fmt.Fprintln(aligned, strings.Join(row, "\t"))
	}
	return aligned.Flush()
}

func blocks(n int64) string { return size.Format(n * control.BlockSize) }

func percent(part, whole int64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(whole))
}

func yesNo(b bool) string {
	if b {
		return "yes"
	}
	return "no"
}

func saving(s control.Space) string {
	if s.Unsaved() == 0 {
		return "nothing yet"
	}
	deduplication, compression := s.SavedByDeduplication(), s.SavedByCompression()
	return fmt.Sprintf("%s (%s): %s by deduplication, %s by compression", size.Format(deduplication+compression),
		percent(deduplication+compression, s.Unsaved()), size.Format(deduplication), size.Format(compression))
}

// Stats prints a summary of the pool.
func Stats(w io.Writer, s *control.Stats) error {
	var t table
	line := func(label, format string, args ...any) { t.add(label, fmt.Sprintf(format, args...)) }
	if s.Running {
		access := "buffered"
		if s.DirectIO {
			access = "direct"
		}
		line("Daemon", "up %v, %s resident, %s with %s I/O", time.Duration(s.UptimeSeconds)*time.Second, size.Format(s.ResidentBytes), s.IOEngine, access)
	} else {
		line("Daemon", "not running")
	}
	line("Volumes", "%d, with %s logical and %s distinct", s.VolumeCount, blocks(s.LogicalBlocks), blocks(s.PhysicalBlocks))
	if s.LazyBlocks > 0 {
		line("Lazy", "%s more is fetched for volumes that are not filled in yet", blocks(s.LazyBlocks))
	}
	line("Stored", "%s, with %s free", size.Format(s.StoredBytes), blocks(s.FreeBlocks))
	if s.DataPath != "" { // an older daemon does not say
		line("Data", "%s", s.DataPath)
	}
	line("Saved", "%s", saving(s.Space()))
	if s.Running {
		line("Written", "%s: %s duplicates, %s zeros", blocks(s.BlocksWritten), blocks(s.BlocksDeduplicated), blocks(s.BlocksZero))
		line("Read", "%s: %s borrowed, %s cached, %s from disk, %s shared", blocks(s.BlocksRead),
			blocks(s.BlocksReadBorrowed), blocks(s.BlocksReadCached), blocks(s.BlocksReadDisk), blocks(s.BlocksReadShared))
		line("Borrowing", "%s: %s lendable; guests %d, agents %d, hints %d, borrows rejected %d",
			s.CacheMode, blocks(s.LendablePages), s.Guests, s.Agents, s.Hints, s.BorrowsRejected)
		if s.MemoryBytes > 0 { // an older daemon does not say
			line("Memory", "a budget of %s; metadata takes %s", size.Format(s.MemoryBytes), size.Format(s.MetadataCacheBytes))
		}
		line("Host cache", "%s", hostCache(s))
		line("Compacted", "%s, writing %s", blocks(s.BlocksCompacted), size.Format(s.BytesCompacted))
		line("Index", "%s", index(s))
		if s.StoreRequests > 0 {
			line("Stores", "%s sent, %s received, %s read on demand; %d outages",
				size.Format(s.StoreBytesSent), size.Format(s.StoreBytesReceived), blocks(s.BlocksReadRemote), s.StoreOutages)
		}
		if s.PushesFailed > 0 {
			line("Pushes", "%d have failed; the log says why", s.PushesFailed)
		}
		if s.StoresUnreachable > 0 {
			line("OUTAGE", "a store does not answer, and %d reads wait for one; the log says why", s.StoreReadsWaiting)
		}
	}
	line("Last scrub", "%s", lastScrub(s.LastScrub))
	if s.MetadataMended > 0 {
		line("Mended", "%d damaged pages of metadata, without loss; look at the disk's health", s.MetadataMended)
	}
	if s.DamagedBlocks+s.ChecksumErrors > 0 {
		line("DAMAGE", "%d blocks damaged, %d checksum errors, %d repaired; run \"vhost-dedup scrub\"", s.DamagedBlocks, s.ChecksumErrors, s.BlocksRepaired)
	}
	if s.ReadOnlyCause != "" {
		line("READ-ONLY", "%s", s.ReadOnlyCause)
	}
	if s.Running && s.FreeBlocks == 0 {
		fate := "fail"
		if s.WaitWhenFull {
			fate = "wait"
		}
		line("FULL", "writes that need space %s; trim or delete volumes, or add space", fate)
	}
	const mostTrouble = 20
	troubled := troubleSummary(len(s.Volumes), mostTrouble, func(i int) (string, *control.Trouble) { return s.Volumes[i].Name, &s.Volumes[i].Trouble })
	return append(t, troubled...).write(w)
}

func moment(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05 MST") }

func lastScrub(s control.Scrub) string {
	switch {
	case s.Ended.IsZero():
		return "none yet"
	case s.Repaired+s.Damaged == 0:
		return moment(s.Ended) + ", clean"
	}
	return fmt.Sprintf("%s: %d blocks repaired, %d left damaged", moment(s.Ended), s.Repaired, s.Damaged)
}

// asText quotes another's words if they could drive the terminal.
func asText(words string) string {
	if !utf8.ValidString(words) || strings.ContainsFunc(words, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(words)
	}
	return words
}

func hostCache(s *control.Stats) string {
	if s.HostCacheBytes == 0 {
		return "none"
	}
	text := fmt.Sprintf("%s used of %s", size.Format(s.HostCacheUsedBytes), size.Format(s.HostCacheBytes))
	if s.DiskSeeks {
		text += "; the disk seeks"
	}
	if s.BlocksReadAhead > 0 {
		text += fmt.Sprintf("; %s read ahead", blocks(s.BlocksReadAhead))
	}
	return text
}

func index(s *control.Stats) string {
	text := fmt.Sprintf("%d entries in %s", s.IndexEntries, size.Format(s.IndexBytes))
	if !s.IndexReady {
		text += ", still loading"
	}
	if s.IndexForgotten > 0 {
		text += fmt.Sprintf(", %d forgotten; more --memory would find more duplicates", s.IndexForgotten)
	}
	return text
}

// Files prints the guest files that saved the most reads.
func Files(w io.Writer, files []control.File) error {
	t := table{{"READS SAVED", "GUEST'S VOLUMES", "FILE"}}
	for _, f := range files {
		name := asText(f.Path)
		if name == "" {
			name = fmt.Sprintf("(inode %d on device %d:%d)", f.Inode, f.Device>>20, f.Device&(1<<20-1))
		}
		t.add(strconv.FormatInt(f.ReadsSaved, 10), strings.Join(f.Volumes, ","), name)
	}
	return t.write(w)
}
