"""Files of settings."""

from typing import Any

from leastbias._support.checks import PathLike
from leastbias.errors import InputError
from leastbias.readers._files.documents import parse_document
from leastbias.readers._files.input_file import MAX_SMALL_BYTES, opened


def read_settings(path: PathLike) -> dict[str, Any]:
    """Read settings, such as those that describe a sweep.

    Args:
        path: a TOML or JSON file.

    Returns:
        Its tables, as a dict.

    Raises:
        InputError: the file cannot be read as this. The message gives the line and the cause.
    """
    with opened(path, MAX_SMALL_BYTES) as source:
        content = parse_document(path, source.text())
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold named settings, not a {type(content).__name__}")
    return content
