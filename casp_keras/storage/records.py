"""The file of a model folder that holds the records of its history. Like the network's, it is named by its checksum."""

import hashlib
import io

import numpy as np

RECORDS = "history-" + "[0-9a-f]" * 12 + ".npz"


def name_of(content: bytes) -> str:
    return f"history-{hashlib.sha256(content).hexdigest()[:12]}.npz"


def pack(arrays: dict[str, np.ndarray]) -> bytes:
    np.savez(file := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return file.getvalue()


def unpack(content: bytes) -> dict[str, np.ndarray]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        if any(entry.compress_type for entry in arrays.zip.infolist()):  # It could unpack to any size.
            raise ValueError("the history is compressed")
        return dict(arrays)
