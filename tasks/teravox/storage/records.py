"""Small structured objects: JSON, typed records and named arrays. Never a pickle."""

import io
import json
import zipfile
from typing import TYPE_CHECKING, Any, TypeVar

from pydantic import BaseModel

from teravox.storage.objects import read, write

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

M = TypeVar("M", bound=BaseModel)


def read_json(url: str) -> Any:
    return json.loads(read(url))


def write_json(url: str, value: Any) -> None:
    write(url, (json.dumps(value, indent=1, allow_nan=False) + "\n").encode())


def read_model(url: str, model: type[M]) -> M:
    return model.model_validate_json(read(url))


def write_model(url: str, value: BaseModel) -> None:
    write(url, value.model_dump_json().encode())


def read_npz(url: str) -> "dict[str, NDArray[Any]]":
    import numpy as np

    with np.load(io.BytesIO(read(url)), allow_pickle=False) as arrays:
        return dict(arrays)


def write_npz(url: str, /, **arrays: "ArrayLike") -> None:
    """`numpy.savez` with no time stamps, so that equal arrays give equal bytes."""
    import numpy as np

    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, np.asarray(array), allow_pickle=False)
    write(url, buffer.getbuffer())
