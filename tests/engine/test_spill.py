"""Fast states in a file are the same particles, and stay in memory where a file will not do."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from dask_hhpf.engine import spill
from dask_hhpf.engine.collectives import Collectives
from dask_hhpf.engine.spill import Spill
from dask_hhpf.engine.standing import Halted
from dask_hhpf.ensemble.shards import Shard

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux spills.")


@pytest.fixture
def shard():
    generator = np.random.default_rng(0)
    slow = generator.normal(size=(1000, 3))
    fast = generator.normal(size=(1000, 2, 500)).astype(np.float32)
    return Shard(40, slow, fast, generator.normal(size=1000), {"past": 2 * slow})


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setattr(spill, "_LEAST_BYTES", 0)
    monkeypatch.setattr(spill, "_BYTES_AT_ONCE", 300_000)
    mount(monkeypatch, ("/", "ext4"))
    return Spill(str(tmp_path), memory=0)


def mount(monkeypatch, *mounts):
    table = [SimpleNamespace(mountpoint=str(path), fstype=kind) for path, kind in mounts]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)


def go_on():
    pass


def resident_bytes(place):
    """Of each file in that directory that this process has mapped."""
    mappings = psutil.Process().memory_maps(grouped=False)
    return [mapping.rss for mapping in mappings if mapping.path.startswith(place.directory)]


def open_files(place):
    targets = (os.path.realpath(link) for link in Path("/proc/self/fd").iterdir())
    return [target for target in targets if target.startswith(place.directory)]


def assert_same(found, expected):
    assert found.first == expected.first
    for ours, theirs in zip(found.as_stored(), expected.as_stored(), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("size", [1000, 333], ids=["whole", "in parts"])
def test_the_file_has_the_same_particles_no_name_and_goes_with_them(place, shard, size):
    spilled = place.joined(list(shard.cut(size)), go_on)
    assert resident_bytes(place) == [0]
    assert not os.listdir(place.directory)
    assert_same(spilled, shard)
    assert place.joined([spilled], go_on) is spilled
    del spilled
    assert not resident_bytes(place)
    assert not open_files(place)


def test_pages_are_let_go_after_each_piece_and_can_be_read_again(place, shard):
    spilled = place.joined([shard], go_on)
    peers = Collectives(SimpleNamespace(map=map), 0, [shard.first, shard.stop])

    def read(piece):
        assert resident_bytes(place) == [0]
        copy = piece.fast.copy()
        assert resident_bytes(place)[0] >= copy.nbytes
        return copy

    for _ in range(2):
        pieces = [fast for _, fast in peers.in_pieces(read, spilled, 300, is_portable=False)]
        np.testing.assert_array_equal(np.concatenate(pieces), shard.fast)


def test_small_fast_states_stay_in_memory(place, shard, monkeypatch):
    size = shard.fast.nbytes
    assert place._replace(memory=15 * size).suits([shard])
    assert place._replace(memory=17 * size).joined([shard], go_on) is shard
    assert not place.suits([shard._replace(fast=shard.fast[:, :, :0])])
    monkeypatch.setattr(spill, "_LEAST_BYTES", 2 * size)
    assert place.joined([shard], go_on) is shard


@pytest.mark.parametrize("kind", ["tmpfs", "nfs4", "lustre", "fuse.sshfs"])
def test_only_a_local_disk_is_used(place, shard, monkeypatch, kind):
    folder = Path(place.directory).resolve()
    mount(monkeypatch, ("/", "ext4"), (folder.parent, "xfs"), (folder.parent, kind))
    assert place.joined([shard], go_on) is shard
    mount(monkeypatch, (folder, "xfs"), ("/", kind))
    assert place.suits([shard])


def test_without_room_a_directory_or_linux_they_stay_in_memory(place, shard, monkeypatch):
    size = shard.fast.nbytes
    assert place._replace(disk=size - 1).joined([shard], go_on) is shard
    assert place._replace(directory=f"{place.directory}/gone").joined([shard], go_on) is shard
    with monkeypatch.context() as patch:
        patch.setattr(spill.shutil, "disk_usage", lambda _: SimpleNamespace(free=3 * size))
        assert place.joined([shard], go_on) is shard
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        assert place.joined([shard], go_on) is shard


def test_a_write_that_fails_half_way_leaves_them_in_memory(place, shard):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (shard.fast.nbytes // 2, limits[1]))
    try:
        joined = place.joined(list(shard.cut(333)), go_on)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(joined, shard)
    assert not open_files(place)


def test_a_halt_does_not_wait_for_the_whole_file(place, shard):
    calls = []

    def halt_soon():
        calls.append(None)
        if len(calls) == 3:
            raise Halted

    with pytest.raises(Halted):
        place.joined([shard], halt_soon)
    assert not open_files(place)
