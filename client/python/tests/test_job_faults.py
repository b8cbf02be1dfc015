"""Following and downloading a job when things go wrong, on scripted nodes."""

import json
from pathlib import Path

import pyarrow as pa
import pytest
from scripted import LOST, status

import backsight

RUNNING = status("running")
FILES = {"a/one": b"first", "two": b"second"}


def submit(*nodes):
    return backsight.connect([node.address for node in nodes]).jobs.submit("oppset", {"orders": "table:orders"})


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_request_has_what_was_given_and_no_more(scripted, tmp_path):
    node = scripted(puts=[{"upload": f"u{n}"} for n in range(3)], actions=[RUNNING])
    (path := tmp_path / "orders.csv").write_bytes(data := bytes(5 << 20))
    inputs = {"oppsets": ["table:t", pa.table({"n": [1]}), path], "orders": str(path), "other": pa.table({"n": [2]})}
    reading = backsight.Reading(header_row=0, types={"zip": "text"})
    backsight.connect(node.address).jobs.submit("oppset", inputs, reading=reading, snapshot=0)
    uploads = node.requests("put")
    assert [command["upload"] for command, _ in uploads] == [
        {"name": "orders.csv", "file": True},
        {"name": "oppsets[1]", "file": False},
        {"name": "other", "file": False},
    ]
    assert b"".join(uploads[0][1]["data"].to_pylist()) == data
    assert json.loads(node.requests("action")[0][1]) == {
        "kind": "oppset",
        "parameters": {},
        "inputs": {
            "oppsets": [{"table": "t"}, {"upload": "u1"}, {"upload": "u0"}],
            "orders": [{"upload": "u0"}],
            "other": [{"upload": "u2"}],
        },
        "reading": {"header_row": 0, "types": [["zip", "text"]]},
        "snapshot": "0",
    }


def test_progress_hears_of_each_change_once(scripted):
    halfway, seen = status("running", tasks_done=1, poll=["next"], novel=True), []
    node = scripted(actions=[RUNNING], polls=[RUNNING, halfway, halfway, status("done", tasks_done=2)])
    submit(node).wait(seen.append)
    assert [(each.state, each.tasks_done) for each in seen] == [("running", 0), ("running", 1), ("done", 2)]
    assert node.requests("poll")[-1] == [b"next"]


@pytest.mark.parametrize("fault", [LOST, pa.ArrowKeyError("no such job")])
def test_a_job_whose_node_loses_it_is_submitted_to_the_next(scripted, fault):
    first, second = scripted(actions=[RUNNING], polls=[fault]), scripted(actions=[RUNNING], polls=[status("done")])
    assert submit(first, second).wait().status.state == "done"
    assert second.requests("action") == first.requests("action")


def test_submitting_again_has_an_end(scripted):
    node = scripted(actions=[RUNNING], polls=[LOST])
    with pytest.raises(backsight.UnavailableError):
        submit(node).wait()
    assert len(node.requests("action")) == 5


@pytest.mark.parametrize(
    ("last", "kind", "message"),
    [
        (status("cancelled"), backsight.CancelledError, "job j was cancelled"),
        (status("failed", error={"code": "NotFound", "message": "gone"}), backsight.NotFoundError, "gone"),
        (status("failed", error={"code": "DataLoss", "message": "damaged"}), backsight.ServerError, "damaged"),
        (RUNNING, backsight.TimedOutError, "job j is still running"),
    ],
)
def test_a_job_that_is_not_done_raises(scripted, last, kind, message):
    with pytest.raises(kind, match=f"^{message}$"):
        submit(scripted(actions=[last])).wait(timeout=0)


def test_a_warning_is_given_once_and_names_the_callers_line(scripted):
    job = submit(scripted(actions=[status("done", FILES, warnings=["odd"])], gets=[[b"second"]]))
    with pytest.warns(backsight.JobWarning) as caught:
        job.wait().read("two")
    assert [(str(each.message), each.filename) for each in caught] == [("odd", __file__)]


def test_a_download_that_breaks_starts_that_file_over(scripted, tmp_path):
    node = scripted(actions=[status("done", FILES)], gets=[[b"fir", b"st"], [b"sec", LOST], [b"second"]])
    assert contents(submit(node).download(tmp_path / "new/out")) == FILES


@pytest.mark.parametrize("second", [[b"sec"], [b"SECOND"], [LOST]])
def test_a_download_that_fails_leaves_the_folder_as_it_was(scripted, tmp_path, second):
    (tmp_path / "two").write_bytes(b"old")
    for folder in (tmp_path, tmp_path / "new"):
        job = submit(scripted(actions=[status("done", FILES)], gets=[[b"first"], second]))
        with pytest.raises((backsight.ServerError, backsight.UnavailableError)):
            job.download(folder, overwrite=True)
    assert (list(tmp_path.iterdir()), contents(tmp_path)) == ([tmp_path / "two"], {"two": b"old"})


def test_a_rename_that_fails_is_undone(scripted, tmp_path, monkeypatch):
    def rename(source, target, rename=Path.rename):
        if source.parts[-2:] == ("new", "two"):
            raise PermissionError
        rename(source, target)

    (tmp_path / "two").write_bytes(b"old")
    monkeypatch.setattr(Path, "rename", rename)
    job = submit(scripted(actions=[status("done", FILES)], gets=[[b"first"], [b"second"]]))
    with pytest.raises(PermissionError):
        job.download(tmp_path, overwrite=True)
    assert contents(tmp_path) == {"two": b"old"}


def test_overwriting_replaces_outputs_whole_and_leaves_the_rest(scripted, tmp_path):
    for name in ("a", "batches"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "stale").write_bytes(b"old")
    (tmp_path / "notes").write_bytes(b"mine")
    job = submit(scripted(actions=[status("done", FILES)], gets=[[b"first"], [b"second"]]))
    with pytest.raises(backsight.AlreadyExistsError, match="overwrite=True"):
        job.download(tmp_path)
    with pytest.raises(backsight.AlreadyExistsError, match="is a file"):
        job.download(tmp_path / "notes", overwrite=True)
    assert contents(job.download(tmp_path, overwrite=True)) == FILES | {"notes": b"mine"}


def test_an_output_cannot_leave_the_folder(scripted, tmp_path):
    job = submit(scripted(actions=[status("done", {"../../stray": b"x"})], gets=[[b"x"]]))
    with pytest.raises(backsight.ServerError, match="outside"):
        job.download(tmp_path / "out")
    assert list(tmp_path.iterdir()) == []
