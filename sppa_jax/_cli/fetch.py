"""`sppa-jax fetch`: download the public problem files that `problems/files.tsv` lists."""

import csv
import hashlib
import shutil
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import click

from .output import replacing

LIST = Path(__file__).parent.parent / "problems" / "files.tsv"
_TIMEOUT_SECONDS = 30


@click.command("fetch")
@click.argument("folder", required=False, type=click.Path(file_okay=False, path_type=Path))
@click.option("--list", "only_list", is_flag=True, help="Print the list, and fetch nothing.")
@click.option("--mirror", metavar="URL", help="Take them from this copy of such a folder.")
def command(folder: Path | None, only_list: bool, mirror: str | None) -> None:
    """Download the public problem files into FOLDER, and check their SHA-256.

    No file in FOLDER is replaced, so a second run fetches only what is missing. The exit status is
    0 if all are then present and right, and 1 if not.
    """
    listing = LIST.read_text("utf-8")
    if only_list:
        click.echo(listing, nl=False)
        return
    if folder is None:
        raise click.UsageError("Name the FOLDER to fill, or pass --list.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (manifest := folder / "MANIFEST.tsv").exists():
            shutil.copyfile(LIST, manifest)
    except OSError as error:
        raise click.BadParameter(str(error), param_hint="FOLDER") from None

    entries, good = list(csv.DictReader(listing.splitlines(), delimiter="\t")), 0
    for entry in entries:
        name = entry["file"]
        url = f"{mirror.rstrip('/')}/{name}" if mirror else entry["url"]
        try:
            outcome = _ensure(folder / name, url, int(entry["bytes"]), entry["sha256"])
        except (OSError, HTTPException, ValueError) as error:
            click.echo(f"{name}, from {url}: {error}", err=True)
        else:
            click.echo(f"{name}: {outcome}")
            good += 1
    click.echo(f"{good} of {len(entries)} files are in place.")
    click.get_current_context().exit(0 if good == len(entries) else 1)


def _ensure(target: Path, url: str, size: int, sha256: str) -> str:
    if target.exists():
        if hashlib.sha256(target.read_bytes()).hexdigest() != sha256:
            raise ValueError("another file has this name; move it away and fetch again")
        return "present"
    with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        content = response.read(size + 1)
    if hashlib.sha256(content).hexdigest() != sha256:
        raise ValueError("the download has the wrong SHA-256, so it was not saved")
    target.parent.mkdir(exist_ok=True)
    with replacing(target) as draft:
        draft.write_bytes(content)
    return "fetched"
