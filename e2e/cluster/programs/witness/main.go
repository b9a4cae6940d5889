// Command witness uses a volume as a database would, and exits at the first error or wrong byte.
//
//	witness write DIR    writes, syncs and checks records under a lock, until DIR/stop exists
//	witness check DIR N  checks the first N records
//	witness locked DIR   succeeds only if someone holds the writer's locks
//	witness holder DIR   prints the process id that holds its byte range
//
// The writer keeps one descriptor, both kinds of lock and a shared mapping for all of its life. Each second it prints
// how many records are durable, and the longest that one of them took in that second.
package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

const (
	recordBytes = 4096
	lifetime    = 30 * time.Minute
)

func must(action string, err error) {
	if err != nil {
		log.Fatalf("%s: %v", action, err)
	}
}

func open(dir, name string) *os.File {
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDWR|os.O_CREATE, 0o644)
	must("open", err)
	return file
}

func record(index int) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, uint64(index)+1), recordBytes/8)
}

func check(records *os.File, index int) {
	found := make([]byte, recordBytes)
	_, err := records.ReadAt(found, int64(index)*recordBytes)
	must("read", err)
	if !bytes.Equal(found, record(index)) {
		log.Fatalf("record %d is wrong", index)
	}
}

func lock(file *os.File) (whole, ranged error) {
	whole = syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	ranged = syscall.FcntlFlock(file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK})
	return whole, ranged
}

func write(dir string) {
	records, counter := open(dir, "records"), open(dir, "counter")
	must("lock", errors.Join(lock(records)))
	must("truncate", counter.Truncate(recordBytes))
	mapped, err := syscall.Mmap(int(counter.Fd()), 0, recordBytes, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	must("mmap", err)

	var longest time.Duration
	var reported time.Time
	for count, end := 0, time.Now().Add(lifetime); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		started := time.Now()
		_, err := records.WriteAt(record(count), int64(count)*recordBytes)
		must("write", err)
		must("fsync", records.Sync())
		check(records, count/2)
		if seen := binary.BigEndian.Uint64(mapped); seen != uint64(count) {
			log.Fatalf("the mapping holds %d, not %d", seen, count)
		}
		count++
		binary.BigEndian.PutUint64(mapped, uint64(count))
		must("fsync of the mapping", counter.Sync())
		must("create", os.WriteFile(filepath.Join(dir, "draft"), []byte(strconv.Itoa(count)), 0o644))
		must("rename", os.Rename(filepath.Join(dir, "draft"), filepath.Join(dir, "latest")))
		_, err = os.Stat(filepath.Join(dir, "stop"))
		if !errors.Is(err, os.ErrNotExist) {
			must("stat", err)
		}
		longest = max(longest, time.Since(started))
		if err == nil || time.Since(reported) > time.Second {
			fmt.Println(count, longest.Milliseconds())
			longest, reported = 0, time.Now()
		}
		if err == nil {
			return
		}
	}
	log.Fatal("nobody asked the writer to stop")
}

func main() {
	switch args := os.Args[1:]; {
	case len(args) == 2 && args[0] == "write":
		write(args[1])
	case len(args) == 3 && args[0] == "check":
		count, err := strconv.Atoi(args[2])
		must("N", err)
		records := open(args[1], "records")
		for index := range count {
			check(records, index)
		}
	case len(args) == 2 && args[0] == "locked":
		if whole, ranged := lock(open(args[1], "records")); whole != syscall.EAGAIN || ranged != syscall.EAGAIN {
			log.Fatalf("the locks are not held: flock gave %v, and fcntl %v", whole, ranged)
		}
	case len(args) == 2 && args[0] == "holder":
		found := syscall.Flock_t{Type: syscall.F_WRLCK}
		must("F_GETLK", syscall.FcntlFlock(open(args[1], "records").Fd(), syscall.F_GETLK, &found))
		fmt.Println(found.Pid)
	default:
		log.Fatal("usage: witness write DIR | check DIR N | locked DIR | holder DIR")
	}
}
