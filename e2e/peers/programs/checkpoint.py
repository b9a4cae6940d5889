"""One of three ranks that save a sharded PyTorch checkpoint and load it: checkpoint.py PATH MIB RANK."""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed import checkpoint

RANKS = 3
LAYERS = 32

path, mib, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
torch.set_num_threads(1)
dist.init_process_group("gloo", rank=rank, world_size=RANKS)


def shards(owner: int) -> dict[str, torch.Tensor]:
    torch.manual_seed(owner)
    return {f"{owner}.{layer}": torch.rand((mib << 18) // RANKS // LAYERS) for layer in range(LAYERS)}


def timed(step: Callable[[], object]) -> float:
    if rank == 0:
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")
    dist.barrier()
    start = time.perf_counter()
    step()
    dist.barrier()
    return time.perf_counter() - start


ours, theirs = shards(rank), shards((rank + 1) % RANKS)
loaded = {name: torch.zeros_like(tensor) for name, tensor in theirs.items()}
seconds = {
    "checkpoint_save": timed(lambda: checkpoint.save(ours, checkpoint_id=path)),
    "checkpoint_load": timed(lambda: checkpoint.load(loaded, checkpoint_id=path)),
}
if not all(torch.equal(loaded[name], tensor) for name, tensor in theirs.items()):
    sys.exit("the checkpoint differs from what was saved")
dist.destroy_process_group()
print(json.dumps(seconds))
