from pathlib import Path

import pytest

from femcache.support.staging import staged


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


@pytest.fixture
def folder(tmp_path):
    for name in ("a", "mine"):
        (tmp_path / name).write_text("old")
    return tmp_path


def test_files_arrive_at_the_end_and_the_index_last(folder, monkeypatch):
    moved, replace = [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda a, b: moved.append(replace(a, b).name))
    with staged(folder, last="a") as draft:
        (draft / "deep").mkdir()
        for name in ("a", "deep/b"):
            (draft / name).write_text("new")
        assert (folder / "a").read_text() == "old"
    assert contents(folder) == {"a": "new", "deep": False, "deep/b": "new", "mine": "old"}
    assert moved == ["b", "a"]


def test_an_interruption_changes_nothing(folder):
    with pytest.raises(KeyboardInterrupt), staged(folder) as draft:
        (draft / "a").write_text("new")
        raise KeyboardInterrupt
    assert contents(folder) == {"a": "old", "mine": "old"}


def test_a_folder_in_the_way_of_one_file_stops_them_all(folder):
    (folder / "b").mkdir()
    with pytest.raises(OSError, match="b is a folder"), staged(folder) as draft:
        for name in "ab":
            (draft / name).write_text("new")
    assert contents(folder) == {"a": "old", "b": False, "mine": "old"}


def test_a_named_draft_clears_what_a_killed_process_left(folder):
    (left := folder / ".draft-0123456789ab").mkdir()
    (left / "a").write_text("cut short")
    with staged(folder, name=".draft") as draft:
        (draft / "b").write_text("new")
    assert contents(folder) == {"a": "old", "b": "new", "mine": "old"}
