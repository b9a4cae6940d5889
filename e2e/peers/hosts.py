#!/usr/bin/env python3
"""Run a benchmark's functions where a mount is: on this machine, or in a pod.

A mount is named by its path, or as ADDRESS:PATH if it is in a pod that runs this file as its program.
Pods share the key in HOSTS_KEY, and need the package `cloudpickle`.
"""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Client, Connection, Listener, Pipe
from pathlib import Path
from typing import TypeVar

PORT = 7000

Result = TypeVar("Result")


class BenchError(Exception):
    """A workload could not run, or left the wrong result."""


def key() -> bytes:
    return os.environ["HOSTS_KEY"].encode()


def fork(line: Connection, function: Callable[[Connection], object]) -> None:
    """Run the function in a new process, which sends its result or its error down the line."""
    if os.fork() == 0:
        try:
            line.send(function(line))
        except (OSError, BenchError) as error:
            line.send(OSError(str(error)))
        except Exception:  # noqa: BLE001
            line.send(OSError(traceback.format_exc()))
        finally:
            os._exit(0)
    line.close()


def receive(line: Connection) -> object:
    """The next thing that a started function has sent or returned."""
    answer = line.recv()
    if isinstance(answer, OSError):
        raise BenchError(answer)
    return answer


@dataclass(frozen=True)
class Mount:
    address: str
    path: Path

    @staticmethod
    def parse(text: str) -> Mount:
        address, _, path = ("", "", text) if Path(text).is_dir() else text.rpartition(":")
        return Mount(address, Path(path))

    def __truediv__(self, name: str) -> Mount:
        return Mount(self.address, self.path / name)

    def start(self, function: Callable[[Connection], object]) -> Connection:
        """Run the function in a process of its own. It gets the other end of the line."""
        if not self.address:
            ours, theirs = Pipe()
            fork(theirs, function)
            return ours
        import cloudpickle

        line = Client((self.address, PORT), authkey=key())
        line.send_bytes(cloudpickle.dumps(function))
        return line

    def call(self, function: Callable[[], Result]) -> Result:
        if not self.address:
            return function()
        with self.start(lambda _: function()) as line:
            return receive(line)


def serve(address: str) -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with Listener((address, PORT), authkey=key(), backlog=16) as listener:
        while True:
            fork(listener.accept(), lambda line: line.recv()(line))
            with contextlib.suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass


if __name__ == "__main__":
    # Under its own name, so that the errors which functions raise are the ones that it catches.
    import hosts

    hosts.serve(sys.argv[1])
