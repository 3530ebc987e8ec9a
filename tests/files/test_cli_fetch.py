"""`sppa-jax fetch`, against a server of the test's own. No test reaches the files' origins."""

import csv
import hashlib
import re
import threading
from contextlib import contextmanager
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from click.testing import CliRunner

from sppa_jax._cli import fetch, main

FILES = {"lcp/a.dat": b"1 2 3\n", "conic/b.gz": bytes(range(256)) * 500}


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    with HTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def run(*arguments):
    command = ["fetch", *map(str, arguments)]
    return CliRunner().invoke(main, command, env={"no_proxy": "*"}, catch_exceptions=False)


@pytest.fixture
def origin(tmp_path, monkeypatch):
    """A served folder with `FILES`, whose list takes the place of the package's."""
    folder, lines = tmp_path / "origin", ["file\tbytes\tsha256\turl"]
    with serving(folder) as url:
        for name, content in FILES.items():
            (folder / name).parent.mkdir(parents=True)
            (folder / name).write_bytes(content)
            digest = hashlib.sha256(content).hexdigest()
            lines.append(f"{name}\t{len(content)}\t{digest}\t{url}/{name}")
        monkeypatch.setattr(fetch, "LIST", tmp_path / "list.tsv")
        fetch.LIST.write_text("\n".join(lines) + "\n")
        yield folder


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "MANIFEST.tsv")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_files_arrive_once(origin, tmp_path):
    folder = tmp_path / "new" / "data"
    assert run(folder).exit_code == 0 and contents(folder) == FILES
    assert (folder / "MANIFEST.tsv").read_text() == run("--list").stdout
    for name in FILES:
        (origin / name).unlink()
    again = run(folder)
    assert again.exit_code == 0 and again.stdout.count(": present") == 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "404"), (b"1 2", "SHA-256"), (b"1 2 4\n", "SHA-256"), (b"1 2 3\n4", "SHA-256")],
)
def test_a_bad_download_is_not_kept_and_stops_no_other(origin, tmp_path, content, cause):
    bad, folder = origin / "lcp/a.dat", tmp_path / "data"
    bad.unlink() if content is None else bad.write_bytes(content)
    result = run(folder)
    assert result.exit_code == 1 and re.search(f"lcp/a.dat.*{cause}", result.stderr)
    assert list(contents(folder)) == ["conic/b.gz"]
    bad.write_bytes(FILES["lcp/a.dat"])
    assert run(folder).exit_code == 0 and contents(folder) == FILES


def test_nothing_in_the_folder_is_replaced(origin, tmp_path):
    own = [tmp_path / "data/lcp/a.dat", tmp_path / "data/MANIFEST.tsv"]
    own[0].parent.mkdir(parents=True)
    for path in own:
        path.write_text("mine")
    result = run(tmp_path / "data")
    assert result.exit_code == 1 and "another file" in result.stderr
    assert [path.read_text() for path in own] == ["mine", "mine"]


def test_a_missing_or_impossible_folder_exits_2(origin):
    for arguments in [[], [origin / "lcp/a.dat"], [origin / "lcp/a.dat/below"]]:
        assert run(*arguments).exit_code == 2


def test_each_origin_is_pinned_to_a_commit():
    entries = list(csv.DictReader(run("--list").stdout.splitlines(), delimiter="\t"))
    assert len({entry["file"] for entry in entries}) == len(entries) > 0
    for entry in entries:
        name = re.escape(entry["file"].split("/")[1].replace(".qps", ".SIF"))
        assert re.fullmatch(rf"https://.*/[0-9a-f]{{40}}/.*/{name}", entry["url"])
        assert re.fullmatch("[0-9a-f]{64}", entry["sha256"]) and entry["licence"]


def test_the_checksums_are_those_of_the_files(data_dir, tmp_path):
    with serving(data_dir) as url:
        result = run(tmp_path, "--mirror", url)
    assert result.exit_code == 0 and "121 of 121" in result.stdout
