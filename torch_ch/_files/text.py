"""Text that users write, in whichever Unicode encoding their editor chose."""

import json
from pathlib import Path


def read_text(path: Path) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is neither UTF-8 nor UTF-16; save it as one of them") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")
