"""The memory that a launch sees. Each access is checked, and a wrong one raises ``Fault``."""

import ctypes

import numpy as np

WARP = 32  # threads
SECTOR = 32  # bytes, the unit in which a GPU moves global memory


class Fault(Exception):
    """A kernel did what would corrupt memory, crash or hang on a GPU."""


def _check_alignment(addresses, size):
    if (addresses % size).any():
        raise Fault(f"an access of {size} bytes is misaligned")


class Global:
    """The allocations that a launch's arguments point into, as ``(start, size)``."""

    def __init__(self, allocations):
        self.allocations = allocations
        self.sectors = 0  # summed over each instruction of each warp
        self.bytes = 0

    def locate(self, threads, addresses, size, is_store):
        """A byte array, and the offset in it of each thread's access."""
        _check_alignment(addresses, size)
        low, high = int(addresses.min()), int(addresses.max()) + size
        for start, length in self.allocations:
            if start <= low and high <= start + length:
                offsets = addresses - start
                self.bytes += size * len(threads)
                self.sectors += len(np.unique((threads // WARP << 40) + offsets // SECTOR))
                return np.frombuffer((ctypes.c_char * length).from_address(start), "u1"), offsets
        raise Fault(f"a global {'store' if is_store else 'load'} is out of bounds")


class Partitioned:
    """``size`` bytes for each group of threads. Local memory has groups of one thread."""

    def __init__(self, groups, threads_per_group, size):
        self.threads_per_group, self.size = threads_per_group, -(-size // 16) * 16
        self.memory = np.full(groups * self.size, 0xFF, "u1")

    def locate(self, threads, addresses, size, is_store):
        _check_alignment(addresses, size)
        if addresses.min() < 0 or addresses.max() + size > self.size:
            raise Fault("an access of shared or local memory is out of bounds")
        return self.memory, threads // self.threads_per_group * self.size + addresses


class Shared(Partitioned):
    """Warps of a block run in any order, so they may exchange bytes only across a barrier."""

    def __init__(self, blocks, threads_per_block, size):
        super().__init__(blocks, threads_per_block, size)
        # For each byte, one bit for each warp that has read or written it since the last barrier.
        self.readers, self.writers = np.zeros((2, blocks * self.size), "i8")

    def locate(self, threads, addresses, size, is_store):
        memory, offsets = super().locate(threads, addresses, size, is_store)
        touched = offsets[:, None] + np.arange(size)
        warp = (1 << threads % self.threads_per_group // WARP)[:, None]
        own, other = (self.writers, self.readers) if is_store else (self.readers, self.writers)
        if (other[touched] & ~warp).any():
            raise Fault("two warps race on shared memory, with no barrier between them")
        np.bitwise_or.at(own, touched, warp)
        return memory, offsets

    def pass_barrier(self, blocks):
        for marks in (self.readers, self.writers):
            marks.reshape(len(blocks), -1)[blocks] = 0
