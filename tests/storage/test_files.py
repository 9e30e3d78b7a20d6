"""Writing and reading files."""

import io
import os
import pickle
import subprocess
import sys

import pytest

import modereg as mr
from tests.contract.cases import make_data

RESULT = mr.gammamode("y ~ x", make_data()).fit()


def test_a_result_that_cannot_be_pickled_leaves_the_old_file(tmp_path):
    result, file = mr.gammamode("y ~ x", make_data()).fit(), tmp_path / "fit"
    result.save(file)
    result.extra = (item for item in ())
    with pytest.raises(TypeError):
        result.save(file)
    assert mr.load(file).nobs == 400
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.long
def test_a_write_that_fails_halfway_leaves_the_old_file(tmp_path):
    RESULT.save(tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()
    script = (
        "import modereg, resource, sys; fit = modereg.load(sys.argv[1])\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); fit.save(sys.argv[1])"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], capture_output=True)
    assert b"File too large" in run.stderr
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"fit": before}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions and links")
def test_saving_keeps_a_files_permissions_and_follows_a_link(tmp_path):
    file, link = tmp_path / "fit", tmp_path / "link"
    file.touch(mode=0o600)
    link.symlink_to(file)
    RESULT.save(link)
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o600
    assert mr.load(file).nobs == 400


def test_a_truncated_file_is_named_wherever_it_ends(tmp_path):
    content, file = pickle.dumps(RESULT), tmp_path / "fit"
    for end in [*range(40, len(content), 97), len(content) - 1]:
        file.write_bytes(content[:end])
        with pytest.raises(mr.DataError, match="fit' cannot be opened.*truncated"):
            mr.load(file)


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (io.BytesIO(), "is empty"),
        (io.BytesIO(b"y,x\n1,2\n"), "not a result that modereg saved"),
        (io.BytesIO(pickle.dumps(make_data())), "not a result that modereg saved"),
        (io.BytesIO(pickle.dumps({"package": "modereg"})), "not a result that modereg saved"),
        (io.StringIO("text"), "mode 'rb'"),
    ],
)
def test_a_foreign_file_is_named(file, message):
    with pytest.raises(mr.DataError, match=message):
        mr.load(file)


def test_a_read_only_file_is_not_replaced(tmp_path):
    file = tmp_path / "fit"
    file.write_text("kept")
    file.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        RESULT.save(file)
    assert file.read_text() == "kept"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a named pipe")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    mr.gammamode("y ~ x", make_data(50)).fit().save(pipe, remove_data=True)  # It fits the buffer.
    with open(reader, "rb") as end:
        assert mr.load(end).nobs == 50 and pipe.is_fifo()


def test_an_error_names_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        RESULT.save(tmp_path / "absent" / "fit")
    assert caught.value.filename == str(tmp_path / "absent" / "fit")
