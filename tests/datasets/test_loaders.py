import hashlib
import http.server
import threading

import pytest

from modereg import ModeregWarning, datasets
from modereg.datasets import _jtpa

CONTENT = b"V1,income,instrument,treatment,male\n1,500,1,0,1\n"


def test_bmi_is_clean_and_fresh():
    data = datasets.load_bmi()
    assert len(data) == 5175 and data["age"].between(20, 80).all()
    assert data["smoking"].value_counts(sort=False).tolist() == [3004, 1229, 942]
    assert data["activity"].notna().all() and data["alcohol"].isna().sum() == 484
    assert data["alcohol"].min() == 0 and not data["alcohol"].between(1e-300, 1e-6).any()
    data["bmi"] = 0
    assert datasets.load_bmi()["bmi"].min() > 10


def test_mode_choice_standardizes_all_but_cars():
    raw, scaled = datasets.load_mode_choice(), datasets.load_mode_choice(standardize=True)
    assert (len(raw), raw["dcost"].min(), raw["dcost"].max()) == (842, -111, 89)
    assert scaled[["dcost", "dovtt", "divtt"]].std().tolist() == pytest.approx([1, 1, 1])
    assert scaled["cars"].equals(raw["cars"])


def test_jtpa_is_renamed(jtpa):
    assert jtpa.shape == (9872, 18)
    assert list(jtpa.columns[:3]) == ["earnings", "offer", "training"]


@pytest.fixture
def server(monkeypatch, tmp_path):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests += 1
            self.send_response(httpd.status)
            self.end_headers()
            httpd.released.wait()
            self.wfile.write(httpd.content)

        def log_message(self, *args):
            pass

    httpd = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    httpd.requests, httpd.status, httpd.content = 0, 200, CONTENT
    httpd.released = threading.Event()
    httpd.released.set()
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(_jtpa, "_URL", f"http://127.0.0.1:{httpd.server_port}/jtpa.csv")
    monkeypatch.setattr(_jtpa, "_SHA256", hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setenv("MODEREG_DATA", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield httpd
    httpd.released.set()
    httpd.shutdown()
    httpd.server_close()


def test_jtpa_is_downloaded_once(server):
    for _ in range(2):
        assert datasets.load_jtpa()["earnings"].tolist() == [500]
    assert server.requests == 1


@pytest.mark.parametrize(("status", "content"), [(404, b""), (200, CONTENT[:-4])])
def test_a_failed_download_says_what_to_do_and_leaves_no_file(server, tmp_path, status, content):
    server.status, server.content = status, content
    with pytest.raises(OSError, match="127.0.0.1.*save it as .*jtpa.csv"):
        datasets.load_jtpa()
    assert not list(tmp_path.iterdir())


def test_a_changed_cache_is_refused_but_kept(server, tmp_path):
    file = tmp_path / "jtpa.csv"
    file.write_bytes(CONTENT.replace(b"500", b"600"))
    with pytest.raises(ValueError, match="checksum"):
        datasets.load_jtpa()
    assert datasets.load_jtpa(file)["earnings"].tolist() == [600]


def test_a_download_is_used_even_if_it_cannot_be_cached(server, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("MODEREG_DATA", str(tmp_path / "a file" / "cache"))
    with pytest.warns(ModeregWarning, match="could not be cached"):
        assert datasets.load_jtpa()["earnings"].tolist() == [500]


def test_a_download_that_never_ends_is_given_up(server, monkeypatch):
    server.released.clear()
    monkeypatch.setattr(_jtpa, "_DEADLINE", 0.1)
    with pytest.raises(OSError, match="took more than 0.1 seconds"):
        datasets.load_jtpa()
