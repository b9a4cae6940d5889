#!/usr/bin/env python3
"""Benchmark a mounted filesystem and print one JSON object.

DIR_A, DIR_B and DIR_C are mounts of one volume on different hosts, and C's host
stores none of it. DIR_A stands in for one that is missing. Needs root (to drop
caches), fio for rand_*, and for untar Go, whose sources it unpacks.
"Cold" empties the kernel's caches only, not those inside a filesystem's daemons.
A workload that fails is listed under "errors" and makes the exit status 1.
hosts.py says how to name a mount in a pod.
"""

from __future__ import annotations

import argparse
import hashlib
import io
import json
import mmap
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from hosts import BenchError, Mount, receive

MIB = 1 << 20
SMALL_BYTES = 4096
STREAMS = 4
LOADERS = 8
DROP_CACHES = Path("/proc/sys/vm/drop_caches")


@dataclass(frozen=True)
class Scale:
    """How much work the workloads do."""

    big_mib: int
    random_seconds: int
    small_files: int
    small_dirs: int
    go_packages: tuple[str, ...]


FULL = Scale(big_mib=1024, random_seconds=5, small_files=3000, small_dirs=30, go_packages=("crypto", "net", "runtime"))
QUICK = Scale(big_mib=32, random_seconds=1, small_files=100, small_dirs=5, go_packages=("encoding",))


def output(*command: str | Path, stdin: bytes = b"", cwd: Path | None = None) -> bytes:
    """Run a program that must succeed."""
    done = subprocess.run(command, input=stdin, cwd=cwd, capture_output=True, check=False)
    if done.returncode != 0:
        raise BenchError(f"{command[0]} failed: {(done.stderr or done.stdout).decode(errors='replace').strip()[:300]}")
    return done.stdout


def go_cold() -> None:
    """Write back, then drop, the kernel's page, dentry and inode caches."""
    os.sync()
    DROP_CACHES.write_text("3\n")


def write_file(path: Path, data: bytes | bytearray, *, fsync: bool) -> None:
    """Create a file with writes of at most 1 MiB."""
    view, done = memoryview(data), 0
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
    try:
        while done < len(view):
            done += os.write(fd, view[done : done + MIB])
        if fsync:
            os.fsync(fd)
    finally:
        os.close(fd)


def read_file(path: Path, into: bytearray) -> None:
    """Fill a buffer from a file with reads of at most 1 MiB."""
    view, done = memoryview(into), 0
    fd = os.open(path, os.O_RDONLY)
    try:
        while done < len(view):
            count = os.readv(fd, [view[done : done + MIB]])
            if count == 0:
                raise BenchError(f"{path.name} ends at {done} of {len(view)} bytes")
            done += count
    finally:
        os.close(fd)


def sample_pages(data: bytearray | mmap.mmap) -> int:
    """Touch every page, and sum one byte of each."""
    return zlib.crc32(data[:: mmap.PAGESIZE])


def load_mapped(path: Path) -> int:
    """Map a file and fault all of it in, as a worker that loads a model does."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        return sample_pages(mapped)


def random_bytes(mib: int) -> bytearray:
    """Make data that cannot be compressed."""
    data = bytearray()
    for _ in range(mib):
        data += os.urandom(MIB)
    return data


class Bench:
    """The workloads, on one scratch directory seen through mounts A, B and C."""

    def __init__(self, a: Path, b: Path, c: Path, scale: Scale) -> None:
        self.a, self.b, self.c, self.scale = a, b, c, scale
        self.big_digest = b""
        self.big_sample = 0
        self.stream_digests: list[bytes] = []
        self.dirs = [f"d{i:02}" for i in range(scale.small_dirs)]
        self.small = {
            f"{self.dirs[i * scale.small_dirs // scale.small_files]}/f{i:04}": os.urandom(SMALL_BYTES)
            for i in range(scale.small_files)
        }

    def seq_write(self) -> float:
        """Write one big incompressible file on A, fsync and close included."""
        data = random_bytes(self.scale.big_mib)
        self.big_digest, self.big_sample = hashlib.sha256(data).digest(), sample_pages(data)
        go_cold()
        start = time.perf_counter()
        write_file(self.a / "big", data, fsync=True)
        return self.scale.big_mib / (time.perf_counter() - start)

    def seq_read_local(self) -> float:
        """Read the big file cold on the host that wrote it."""
        return self._seq_read(self.a)

    def seq_read_remote(self) -> float:
        """Read the big file cold on the other host."""
        return self._seq_read(self.b)

    def seq_read_no_copy(self) -> float:
        """Read the big file cold on the host that stores nothing."""
        return self._seq_read(self.c)

    def mmap_load(self) -> float:
        """Map the big file in eight processes at once on B, cold; the rate is of the file, counted once."""
        # They are started beforehand, so that this is not timed.
        loaders = [Mount("", self.b).start(lambda line: load_mapped(line.recv())) for _ in range(LOADERS)]
        time.sleep(0.2)
        go_cold()
        start = time.perf_counter()
        for loader in loaders:
            loader.send(self.b / "big")
        samples = set(map(receive, loaders))
        rate = self.scale.big_mib / (time.perf_counter() - start)
        if samples != {self.big_sample}:
            raise BenchError("the mapping differs from what was written")
        return rate

    def parallel_write(self) -> float:
        """Write four files at once on A, together as large as the big one, fsync and close included."""
        parts = [random_bytes(self.scale.big_mib // STREAMS) for _ in range(STREAMS)]
        self.stream_digests = [hashlib.sha256(part).digest() for part in parts]
        return self._streams(lambda number: write_file(self.a / f"stream{number}", parts[number], fsync=True))

    def parallel_read(self) -> float:
        """Read those four files at once on B, cold."""
        parts = [bytearray(b"\xff") * (self.scale.big_mib // STREAMS * MIB) for _ in range(STREAMS)]
        rate = self._streams(lambda number: read_file(self.b / f"stream{number}", parts[number]))
        if [hashlib.sha256(part).digest() for part in parts] != self.stream_digests:
            raise BenchError("a stream differs from what was written")
        return rate

    def untar(self) -> float:
        """Unpack part of Go's source tree on A with tar, from an archive in memory."""
        root = Path(output("go", "env", "GOROOT").decode().strip(), "src")
        archive = output("tar", "-c", "-C", root, "--mode=u+w", *self.scale.go_packages)
        with tarfile.open(fileobj=io.BytesIO(archive)) as listing:
            names = [member.name for member in listing if member.isfile()]
        go_cold()
        start = time.perf_counter()
        output("tar", "-x", "-C", self.a, stdin=archive)
        rate = len(names) / (time.perf_counter() - start)
        if any((self.b / name).read_bytes() != (root / name).read_bytes() for name in names[::10]):
            raise BenchError("the unpacked tree differs from its source")
        return rate

    def rand_read_4k(self) -> float:
        """Read 4 KiB blocks of the big file at random on A, cold, one at a time."""
        return self._fio("read")

    def rand_write_4k_fsync(self) -> float:
        """Overwrite 4 KiB blocks of the big file at random on A, with an fsync after each."""
        return self._fio("write", "--fsync=1", "--refill_buffers")

    def small_create(self) -> float:
        """Create the small files on A: open, write, close, no fsync."""
        go_cold()
        start = time.perf_counter()
        for name in self.dirs:
            (self.a / name).mkdir()
        for name, data in self.small.items():
            write_file(self.a / name, data, fsync=False)
        return self._files_per_second(start)

    def small_stat(self) -> float:
        """Stat each small file by name on B, cold, without listing directories."""
        go_cold()
        start = time.perf_counter()
        sizes = {(self.b / name).stat().st_size for name in self.small}
        rate = self._files_per_second(start)
        if sizes != {SMALL_BYTES}:
            raise BenchError(f"wrong sizes: {sorted(sizes)}")
        return rate

    def small_read(self) -> float:
        """Open, read and close each small file on B, cold."""
        seen = {name: bytearray(SMALL_BYTES) for name in self.small}
        go_cold()
        start = time.perf_counter()
        for name, buffer in seen.items():
            read_file(self.b / name, buffer)
        rate = self._files_per_second(start)
        if seen != self.small:
            raise BenchError("small files differ from what was written")
        return rate

    def small_delete(self) -> float:
        """Remove the small files and their directories on A, cold."""
        go_cold()
        start = time.perf_counter()
        for name in self.small:
            (self.a / name).unlink()
        for name in self.dirs:
            (self.a / name).rmdir()
        return self._files_per_second(start)

    def _files_per_second(self, start: float) -> float:
        return len(self.small) / (time.perf_counter() - start)

    def _streams(self, stream: Callable[[int], None]) -> float:
        go_cold()
        start = time.perf_counter()
        with ThreadPoolExecutor(STREAMS) as pool:
            list(pool.map(stream, range(STREAMS)))
        return self.scale.big_mib / (time.perf_counter() - start)

    def _seq_read(self, root: Path) -> float:
        # Filled beforehand, so that the buffer's page faults are not timed.
        buffer = bytearray(b"\xff") * (self.scale.big_mib * MIB)
        go_cold()
        start = time.perf_counter()
        read_file(root / "big", buffer)
        rate = self.scale.big_mib / (time.perf_counter() - start)
        if hashlib.sha256(buffer).digest() != self.big_digest:
            raise BenchError("checksum differs from what was written")
        return rate

    def _fio(self, direction: str, *extra: str) -> float:
        go_cold()
        command = [
            "fio", "--name=fsbench", "--filename=big", "--allow_file_create=0",
            f"--size={self.scale.big_mib * MIB}", f"--rw=rand{direction}", "--bs=4k",
            "--ioengine=psync", "--numjobs=1", "--time_based", "--randrepeat=0",
            f"--runtime={self.scale.random_seconds}", "--output-format=json", *extra,
        ]  # fmt: skip
        printed = output(*command, cwd=self.a)
        report = json.loads(printed[printed.index(b"{") :])
        return float(report["jobs"][0][direction]["iops"])


@dataclass(frozen=True)
class Workload:
    """A measurement, its unit, the workload that makes its files, and the mount on which it is timed."""

    run: Callable[[Bench], float]
    unit: str
    needs: str | None = None
    on: str = "a"

    def carry_out(self, bench: Bench) -> tuple[float, dict[str, object]]:
        """Return the rate, and what the next workloads must know."""
        return self.run(bench), {name: value for name, value in vars(bench).items() if name != "scale"}


# In running order: the random writes must follow the checksummed reads.
WORKLOADS = {
    "seq_write": Workload(Bench.seq_write, "MiB/s"),
    "seq_read_local": Workload(Bench.seq_read_local, "MiB/s", "seq_write"),
    "seq_read_remote": Workload(Bench.seq_read_remote, "MiB/s", "seq_write", on="b"),
    "seq_read_no_copy": Workload(Bench.seq_read_no_copy, "MiB/s", "seq_write", on="c"),
    "mmap_load": Workload(Bench.mmap_load, "MiB/s", "seq_write", on="b"),
    "rand_read_4k": Workload(Bench.rand_read_4k, "IOPS", "seq_write"),
    "rand_write_4k_fsync": Workload(Bench.rand_write_4k_fsync, "IOPS", "seq_write"),
    "small_create": Workload(Bench.small_create, "files/s"),
    "small_stat": Workload(Bench.small_stat, "files/s", "small_create", on="b"),
    "small_read": Workload(Bench.small_read, "files/s", "small_create", on="b"),
    "small_delete": Workload(Bench.small_delete, "files/s", "small_create"),
    "untar": Workload(Bench.untar, "files/s"),
    "parallel_write": Workload(Bench.parallel_write, "MiB/s"),
    "parallel_read": Workload(Bench.parallel_read, "MiB/s", "parallel_write", on="b"),
}


def measure(bench: Bench, mounts: dict[str, Mount], wanted: list[str]) -> tuple[dict[str, float], dict[str, str]]:
    """Run the wanted workloads and those they need; return results and errors."""
    needed = {*wanted, *(WORKLOADS[name].needs for name in wanted)}
    results: dict[str, float] = {}
    errors: dict[str, str] = {}
    for name, workload in WORKLOADS.items():
        if name not in needed:
            continue
        if workload.needs in errors:
            errors[name] = f"skipped: {workload.needs} failed"
            continue
        try:
            rate, learned = mounts[workload.on].call(partial(workload.carry_out, bench))
        except (OSError, BenchError) as error:
            errors[name] = str(error)
        else:
            vars(bench).update(learned)
            if name in wanted:
                results[name] = round(rate, 1)
    return results, errors


def parse_args() -> argparse.Namespace:
    """Read the command line and check what the run will need."""
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="workloads:\n" + "\n".join(f"  {n:21}{w.run.__doc__}" for n, w in WORKLOADS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("a", metavar="DIR_A", type=Mount.parse)
    parser.add_argument("b", metavar="DIR_B", type=Mount.parse, nargs="?")
    parser.add_argument("c", metavar="DIR_C", type=Mount.parse, nargs="?")
    parser.add_argument("--quick", action="store_true", help="less work; not comparable with a full run")
    parser.add_argument("--only", metavar="a,b", type=lambda text: text.split(","), default=list(WORKLOADS))
    args = parser.parse_intermixed_args()
    args.b, args.c = args.b or args.a, args.c or args.a
    for name in args.only:
        if name not in WORKLOADS:
            parser.error(f"unknown workload {name!r}; choose from {', '.join(WORKLOADS)}")
    for mount in (args.a, args.b, args.c):
        if not mount.call(mount.path.is_dir):
            parser.error(f"{mount.path} is not a directory")
    if not os.access(DROP_CACHES, os.W_OK):
        parser.error("dropping caches needs root")
    if any(name.startswith("rand_") for name in args.only) and not shutil.which("fio"):
        parser.error("the rand_* workloads need fio: apt-get install fio")
    return args


def main() -> int:
    """Benchmark in a scratch directory that is removed afterwards."""
    args = parse_args()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    scale = QUICK if args.quick else FULL
    start = time.monotonic()
    scratch = Path(tempfile.mkdtemp(prefix="fsbench-", dir=args.a.path))
    try:
        bench = Bench(scratch, args.b.path / scratch.name, args.c.path / scratch.name, scale)
        results, errors = measure(bench, {"a": args.a, "b": args.b, "c": args.c}, args.only)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    report = {
        "results": results,
        "errors": errors,
        "units": {name: WORKLOADS[name].unit for name in results},
        "scale": asdict(scale),
        "seconds": round(time.monotonic() - start, 1),
    }
    print(json.dumps(report))
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main())
