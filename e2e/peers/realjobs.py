#!/usr/bin/env python3
"""Time real programs that use one volume from three hosts, and print one JSON object with their seconds.

    realjobs.py DIR_A DIR_B DIR_C [--quick] [--only a,b]
    realjobs.py --install

The directories are mounts of one volume. Each program sees its host's mount at the same path, as in a pod, and all run
in a network namespace that has only loopback. Needs root, Java and micromamba; it installs Spark and PyTorch.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fsbench import go_cold, output
from hosts import BenchError

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "drover" / "jobs"
TORCH, SPARK = CACHE / "torch", CACHE / "spark"
TORCH_PACKAGES = ("python=3.13", "pytorch-cpu=2.14.1", "numpy")
SPARK_PACKAGE = "pyspark==4.3.0"
PROGRAMS = Path(__file__).resolve().parent / "programs"
# Nothing here is used by a program that only runs.
NOT_COPIED = shutil.ignore_patterns("include", "share", "conda-meta", "tests", "*.a", "*.pyi")
TIMEOUT_SECONDS = 1200
MASTER = "spark://127.0.0.1:7077"

Seconds = dict[str, float]


def install() -> None:
    stamp, wanted = CACHE / "installed", " ".join((*TORCH_PACKAGES, SPARK_PACKAGE))
    if stamp.exists() and stamp.read_text() == wanted:
        return
    shutil.rmtree(CACHE, ignore_errors=True)
    channel = ("--override-channels", "--channel=conda-forge")
    output("micromamba", "create", "--yes", "--quiet", f"--prefix={TORCH}", *channel, *TORCH_PACKAGES)
    output(TORCH / "bin/python", "-c", "import torch.distributed.checkpoint")  # compiles the modules
    output(sys.executable, "-m", "venv", SPARK)
    output(SPARK / "bin/pip", "install", "--quiet", SPARK_PACKAGE)
    stamp.write_text(wanted)


class Jobs:
    """The jobs, in one scratch directory of the volume."""

    def __init__(self, dirs: list[Path], local: Path, quick: bool) -> None:
        self.dirs, self.local, self.quick = dirs, local, quick
        self.volume = local / "volume"
        self.volume.mkdir()

    @contextlib.contextmanager
    def _start(self, host: int, *command: str | Path, **env: str) -> Iterator[subprocess.Popen[str]]:
        """Run a program on a host, and at the end kill it with all that it started."""
        enter = ("unshare", "--mount", "sh", "-c", 'mount --bind "$1" "$2" && shift 2 && exec "$@"', "sh")
        log = self.local / "log"
        with log.open("a") as errors:
            process = subprocess.Popen(
                (*enter, self.dirs[host], self.volume, *command), text=True, start_new_session=True, cwd=self.local,
                env={"PATH": os.environ["PATH"], "HOME": str(self.local), "TMPDIR": str(self.local), **env},
                stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors,
            )  # fmt: skip
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def _finish(self, process: subprocess.Popen[str]) -> str:
        printed, _ = process.communicate(timeout=TIMEOUT_SECONDS)
        if process.returncode != 0:
            raise BenchError((self.local / "log").read_text(errors="replace")[-600:])
        return printed

    def _on_all(self, command: Callable[[int], tuple[str | Path, ...]], **env: str) -> list[str]:
        with contextlib.ExitStack() as running:
            processes = [running.enter_context(self._start(host, *command(host), **env)) for host in range(3)]
            return [self._finish(process) for process in processes]

    def spark(self) -> Seconds:
        """An executor on each host writes its share of a table as Parquet, partitioned by a column."""
        home = next(SPARK.glob("lib/python*/site-packages/pyspark"))
        env = {"SPARK_HOME": str(home), "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
        java = (home / "bin/spark-class",)
        with contextlib.ExitStack() as running:
            running.enter_context(self._start(0, *java, "org.apache.spark.deploy.master.Master", **env))
            for host in range(3):
                worker = ("org.apache.spark.deploy.worker.Worker", "--cores", "1", "--memory", "1g")
                work = ("--work-dir", self.local / f"work-{host}")
                running.enter_context(self._start(host, *java, *worker, *work, MASTER, **env))
            size = ("30000", "10") if self.quick else ("3000000", "100")
            driver = (SPARK / "bin/python", PROGRAMS / "parquet.py", MASTER, self.volume, self.local, *size)
            return json.loads(self._finish(running.enter_context(self._start(0, *driver, **env))).splitlines()[-1])

    def checkpoint(self) -> Seconds:
        """A rank on each host saves its shards of a model, and then loads those of another rank, cold."""
        mib = "24" if self.quick else "768"
        program = (TORCH / "bin/python", PROGRAMS / "checkpoint.py", self.volume / "checkpoint", mib)
        env = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500", "GLOO_SOCKET_IFNAME": "lo"}
        return json.loads(self._on_all(lambda host: (*program, str(host)), **env)[0])

    def imports(self) -> Seconds:
        """Every host imports torch from an environment on the volume: with cold caches, and then again."""
        with ThreadPoolExecutor(8) as pool:
            copies = []
            shutil.copytree(
                TORCH, self.dirs[0] / "env", symlinks=True, ignore=NOT_COPIED,
                copy_function=lambda source, target: copies.append(pool.submit(shutil.copy2, source, target)),
            )  # fmt: skip
            for copy in copies:
                copy.result()
        time.sleep(1 if self.quick else 15)  # for the copies that are made in the background
        go_cold()
        seconds = {}
        for name in ("import_cold", "import_warm"):
            start = time.perf_counter()
            files = self._on_all(
                lambda _: (self.volume / "env/bin/python", "-c", "import torch; print(torch.__file__)")
            )
            seconds[name] = time.perf_counter() - start
            if not all(Path(file).is_relative_to(self.volume) for file in files):
                raise BenchError(f"torch came from {files}")
        return seconds


JOBS: dict[str, Callable[[Jobs], Seconds]] = {
    "spark": Jobs.spark,
    "checkpoint": Jobs.checkpoint,
    "imports": Jobs.imports,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="workloads:\n" + "\n".join(f"  {name:12}{job.__doc__}" for name, job in JOBS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("mounts", metavar="DIR", type=Path, nargs="*")
    parser.add_argument("--install", action="store_true", help="only install the programs")
    parser.add_argument("--quick", action="store_true", help="less work; not comparable with a full run")
    parser.add_argument("--only", metavar="a,b", type=lambda text: text.split(","), default=list(JOBS))
    parser.add_argument("--isolated", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_intermixed_args()
    if not args.install and (len(args.mounts) != 3 or not set(args.only) <= set(JOBS)):
        parser.error(f"give three mounts, and only jobs among {', '.join(JOBS)}")
    install()
    if args.install:
        return 0
    if not args.isolated:
        os.execvp("unshare", ("unshare", "--net", sys.executable, *sys.argv, "--isolated"))
    output("ip", "link", "set", "lo", "up")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    results: Seconds = {}
    errors: dict[str, str] = {}
    # The files stay, as the volume is one that is thrown away.
    scratch = Path(tempfile.mkdtemp(prefix="jobs-", dir=args.mounts[0])).name
    time.sleep(1.5)  # Lets timed caches expire.
    for name in args.only:
        with tempfile.TemporaryDirectory() as local:
            try:
                results |= JOBS[name](Jobs([mount / scratch for mount in args.mounts], Path(local), args.quick))
            except (OSError, BenchError, subprocess.TimeoutExpired) as error:
                errors[name] = str(error)[-600:]
    print(json.dumps({"results": results, "errors": errors}))
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main())
