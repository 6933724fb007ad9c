"""This process's place among those that `torchrun` started, if it did."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
from torch import distributed, nn

from sleeprt.base import InputError


@dataclass(frozen=True)
class Ranks:
    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def mixed_precision(self) -> bool:
        return self.device.type == "cuda"

    def wait(self) -> None:
        if self.count > 1:
            distributed.barrier()

    def wrap(self, network: nn.Module) -> nn.Module:
        if self.count == 1:
            return network
        return nn.parallel.DistributedDataParallel(network, find_unused_parameters=True)

    def share_buffers(self, network: nn.Module) -> None:
        """Batch-norm statistics drift apart between ranks; all take the leader's."""
        for buffer in network.buffers() if self.count > 1 else ():
            distributed.broadcast(buffer, 0)

    def on_any(self, *flags: bool) -> list[bool]:
        """Whether each flag is true on any rank, so that all ranks take the same branch."""
        if self.count == 1:
            return list(flags)
        shared = torch.tensor(flags, dtype=torch.int32, device=self.device)
        distributed.all_reduce(shared)
        return [count > 0 for count in shared.tolist()]

    def leaders_value(self, value: float) -> float:
        if self.count == 1:
            return value
        shared = torch.tensor(value, dtype=torch.float64, device=self.device)
        distributed.broadcast(shared, 0)
        return shared.item()


def local_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    n_ranks, n_gpus = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), torch.cuda.device_count()
    if n_ranks > n_gpus:
        raise InputError(
            f"torchrun started {n_ranks} ranks on a machine with {n_gpus} GPU(s), and each needs "
            "its own. Use --nproc-per-node gpu, or set CUDA_VISIBLE_DEVICES= to train on the CPU."
        )
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    torch.cuda.set_device(device)
    return device


@contextmanager
def joined() -> Iterator[Ranks]:
    device = local_device()
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Ranks(device)
        return
    # The others wait while the leader conditions the cohort.
    distributed.init_process_group(
        "nccl" if device.type == "cuda" else "gloo", timeout=timedelta(hours=12)
    )
    try:
        yield Ranks(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
