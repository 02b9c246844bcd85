from pathlib import Path

import pytest

from lumigrad import cache
from lumigrad.batch.journal import journal, journal_path
from lumigrad.batch.run import Batch
from lumigrad.errors import AlreadyDone, InputError

RECORDS = [b"first", b"", b"third"]


@pytest.fixture
def output(tmp_path):
    """An output whose run was interrupted after three results."""
    with pytest.raises(KeyboardInterrupt), journal(tmp_path / "out", {"seed": 1}) as saved:
        for record in RECORDS:
            saved.append(record)
        raise KeyboardInterrupt
    return tmp_path / "out"


@pytest.mark.parametrize("tail", [b"", bytes(40)])
def test_a_journal_cut_at_any_byte_keeps_exactly_its_whole_records(output, tail):
    whole, kept = journal_path(output).read_bytes(), []
    for size in range(whole.index(b"\0") + 1 if tail else 0, len(whole) + 1):
        journal_path(output).write_bytes(whole[:size] + tail)
        with journal(output, {"seed": 1}, resume=True) as saved:
            kept.append(len(saved))
            for record in RECORDS[len(saved) :]:
                saved.append(record)
            assert list(saved) == RECORDS
        assert not journal_path(output).exists()
    assert kept == sorted(kept) and kept[-2:] == [2, 3]


@pytest.mark.parametrize(
    ("job", "resume", "message"),
    [({"seed": 2}, True, "the seed was 1 and is now 2"), ({"seed": 1}, False, "left 3 results; add --resume")],
)
def test_earlier_results_are_neither_mixed_nor_lost(output, job, resume, message):
    before = journal_path(output).read_bytes()
    with pytest.raises(InputError, match=message), journal(output, job, resume):
        pass
    assert journal_path(output).read_bytes() == before


def test_results_of_other_source_code_are_not_resumed(output, monkeypatch):
    monkeypatch.setattr(cache, "EXACT_VERSION", "edited")
    with pytest.raises(InputError, match=r"version was .* and is now 'edited'"), journal(output, {"seed": 1}, True):
        pass


def test_a_finished_output_is_vouched_for_only_with_the_same_source_and_layout(tmp_path, monkeypatch):
    monkeypatch.setenv("LUMIGRAD_CACHE", str(tmp_path / "cache"))

    def write(layout, fail=False):
        with Batch(resume=True).run(tmp_path / "out", {}, bytes, [1, 2], output_settings={"layout": layout}) as saved:
            if fail:
                raise OSError
            (tmp_path / "out").write_bytes(b"".join(saved))

    with pytest.raises(OSError):
        write("tall", fail=True)
    write("wide")  # The saved results suit any layout.
    with pytest.raises(AlreadyDone, match=r"was kept$"):
        write("wide")
    with pytest.raises(InputError, match="the layout was 'wide' and is now 'tall'"):
        write("tall")
    monkeypatch.setattr(cache, "EXACT_VERSION", "edited")
    with pytest.raises(AlreadyDone, match="this version of lumigrad has no record"):
        write("wide")


def test_force_starts_again(output):
    with journal(output, {"seed": 2}, force=True) as saved:
        saved.append(b"new")
        assert list(saved) == [b"new"]


def test_someone_elses_file_is_left_alone(output):
    journal_path(output).write_text("notes")
    with pytest.raises(InputError, match="not a journal"), journal(output, {}, resume=True):
        pass
    assert journal_path(output).read_text() == "notes"


def test_a_run_that_saved_nothing_leaves_nothing(tmp_path):
    with pytest.raises(InputError), journal(tmp_path / "out", {}):
        raise InputError("bad")
    assert not list(tmp_path.iterdir())


def test_a_journal_is_closed_before_it_is_deleted_as_windows_requires(tmp_path, monkeypatch):
    was_closed = []
    monkeypatch.setattr(Path, "unlink", lambda path, missing_ok: was_closed.append(saved._file.closed))
    with journal(tmp_path / "done", {}) as saved:
        saved.append(b"result")
    with pytest.raises(InputError), journal(tmp_path / "failed", {}) as saved:
        raise InputError("bad")
    assert was_closed == [True, True]
