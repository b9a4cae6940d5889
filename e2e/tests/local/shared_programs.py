"""The parts that real programs play in shared_programs.rs. The arguments name one, its path, and its numbers."""

import sqlite3
import sys
import time
import zipfile
from pathlib import Path

import h5py
import lmdb
import numpy as np
import zarr

ROWS, COLUMNS = 600, 385
PATIENCE_SECONDS = 120


def row(number: int) -> np.ndarray:
    return np.arange(COLUMNS, dtype="f8") + number + 1


def table() -> np.ndarray:
    return np.stack([row(number) for number in range(ROWS)])


def swmr_write(path: Path) -> None:
    with h5py.File(path, "w", libver="latest") as file:
        rows = file.create_dataset("rows", (0, COLUMNS), "f8", maxshape=(None, COLUMNS), chunks=(4, COLUMNS))
        file.swmr_mode = True
        print("ready", flush=True)
        sys.stdin.readline()
        for number in range(ROWS):
            rows.resize(number + 1, axis=0)
            rows[number] = row(number)
            rows.flush()
            time.sleep(0.002)


def swmr_read(path: Path) -> None:
    with h5py.File(path, "r", libver="latest", swmr=True) as file:
        rows, seen, looks, deadline = file["rows"], 0, 0, time.monotonic() + PATIENCE_SECONDS
        print("ready", flush=True)
        while seen < ROWS:
            assert time.monotonic() < deadline, f"only {seen} rows came"
            rows.refresh()
            for number in range(seen, len(rows)):
                assert (rows[number] == row(number)).all(), f"row {number} is counted and not there"
            seen, looks = len(rows), looks + (len(rows) > seen)
        print(looks)


def memmap_create(path: Path) -> None:
    np.lib.format.open_memmap(path, "w+", "f8", (ROWS, COLUMNS)).flush()


def memmap_fill(path: Path, part: int, parts: int) -> None:
    array = np.load(path, mmap_mode="r+")
    half = ROWS // 2
    for number in range(part, half, parts):
        array[number] = row(number)
        if number % 20 < parts:
            array.flush()
    array[half:, part::parts] = table()[half:, part::parts]
    array.flush()


def memmap_check(path: Path) -> None:
    assert (np.load(path) == table()).all()


def zarr_create(path: Path) -> None:
    zarr.create_array(path, shape=(ROWS, COLUMNS), chunks=(10, COLUMNS), dtype="f8")


def zarr_fill(path: Path, part: int, parts: int) -> None:
    array, whole = zarr.open_array(path), table()
    for start in range(10 * part, ROWS, 10 * parts):
        array[start : start + 10] = whole[start : start + 10]
        chunk = slice((start + 10) % ROWS, (start + 10) % ROWS + 10)
        others = array[chunk]
        assert not others.any() or (others == whole[chunk]).all(), "another node's chunk is torn"


def zarr_check(path: Path) -> None:
    assert (zarr.open_array(path)[:] == table()).all()


def sqlite_insert(path: Path, connections: int, rows: int) -> None:
    for _ in range(connections):
        db = sqlite3.connect(path, timeout=PATIENCE_SECONDS, isolation_level=None)
        for _ in range(rows):
            db.execute("INSERT INTO rows SELECT count(*), randomblob(2000) FROM rows")
        db.close()


def lmdb_count(path: Path, connections: int, steps: int) -> None:
    for _ in range(connections):
        with lmdb.open(str(path)) as db:
            for _ in range(steps):
                with db.begin(write=True) as change:
                    change.put(b"count", b"%d" % (int(change.get(b"count", b"0")) + 1))
            with db.begin() as look:
                print(int(look.get(b"count")))


def wheel(path: Path, modules: int) -> None:
    files = {f"made/module_{number}.py": f"NUMBER = {number}\n" for number in range(modules)}
    files["made-1.dist-info/METADATA"] = "Metadata-Version: 2.1\nName: made\nVersion: 1\n"
    files["made-1.dist-info/WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    files["made-1.dist-info/RECORD"] = "".join(f"{name},,\n" for name in [*files, "made-1.dist-info/RECORD"])
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *map(int, sys.argv[3:]))
