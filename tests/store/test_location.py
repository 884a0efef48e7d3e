"""What counts as a store's location."""

import sys
from pathlib import Path

import pytest

from dask_hhpf.errors import InputError
from dask_hhpf.store.location import locate


@pytest.mark.parametrize(
    "url",
    [
        "s3://key:hunter2@bucket/run",
        "s3://key:hunter2/more@bucket/run",
        "s3://hunter2@bucket/run",
        "s3://bucket/run?X-Amz-Signature=hunter2",
        "simplecache::s3://key:hunter2@bucket/run",
        "https://key:hunter2@127.0.0.1/run",
        Path("s3://key:hunter2@bucket/run"),
        "s3://bucket",
        "",
    ],
)
def test_unusable_urls_are_refused_without_being_repeated(url):
    with pytest.raises(InputError) as caught:
        locate(url)
    assert "hunter2" not in str(caught.value)


def test_paths_become_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    path = tmp_path.resolve() / "a b"
    for spelling in ("a b", "~/a b/", path.as_uri(), Path("x/../a b")):
        assert locate(spelling).location == str(path)


def test_missing_s3fs_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match="s3 extra: pip install s3fs"):
        locate("s3://bucket/run.zarr")
