"""Writes pictures to files."""

import io
import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from leastbias.errors import InputError
from leastbias.plots import _style

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def save(axes: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write the figure that holds `axes` as PNG, PDF, SVG or JPEG, and close its window."""
    target = destination(path, PICTURES, overwrite=overwrite)
    figure, picture = _style.figure_of(axes), io.BytesIO()
    with _style.styled():
        figure.savefig(picture, format=target.suffix[1:].lower(), dpi=200)
    plt.close(figure)
    write(target, picture)


def destination(
    path: str | os.PathLike[str], suffixes: tuple[str, ...], *, overwrite: bool
) -> Path:
    """Return `path` if a picture may go there."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    if target.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if target.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or use overwrite=True (--overwrite)")
    return target


def write(target: Path, picture: io.BytesIO) -> None:
    """Store a finished picture, so that a failure in drawing never costs the old file."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(picture.getvalue())
