"""Writes pictures to files."""

import io
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from leastbias import _storage
from leastbias._support.checks import PathLike
from leastbias.errors import InputError
from leastbias.plots import _style

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def save(axes: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a figure without a display, and close its window.

    Args:
        axes: what a drawing function returned.
        path: a .png, .pdf, .svg or .jpg file.
        overwrite: whether to replace a file that exists.

    Raises:
        InputError: the file exists, or has another suffix.
    """
    target = destination(path, PICTURES, overwrite=overwrite)
    figure, picture = _style.figure_of(axes), io.BytesIO()
    with _style.styled():
        figure.savefig(picture, format=target.suffix[1:].lower(), dpi=200)
    plt.close(figure)
    # Only a finished picture is stored, so that a failure in drawing never costs the old file.
    target.write_bytes(picture.getvalue())


def destination(path: PathLike, suffixes: tuple[str, ...], *, overwrite: bool) -> Path:
    """Return `path` if a picture may go there."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path} must end in {' or '.join(suffixes)}")
    _storage.check_writable(target, overwrite=overwrite)
    return target
