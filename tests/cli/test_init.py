import shlex

import pytest

import dask_hhpf as hh
from dask_hhpf.cli.commands import app
from dask_hhpf.starters.writing import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_its_own_hints_lead_to_a_healthy_report(kind, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    app(["init", kind], standalone_mode=False)
    hints = [shlex.split(line)[1:] for line in capsys.readouterr().out.splitlines()[1:]]
    for words in hints:
        assert not app(words, standalone_mode=False), capsys.readouterr().out
    assert hh.score("run.zarr", hints[-1][3]).attrs["findings"] == []
    (tmp_path / "model.py").write_text("mine")
    with pytest.raises(hh.InputError, match="--overwrite"):
        app(["init", kind], standalone_mode=False)
    assert (tmp_path / "model.py").read_text() == "mine"


def test_an_unknown_kind():
    with pytest.raises(hh.InputError, match="'ocean'"):
        app(["init", "ocen"], standalone_mode=False)
