"""Reads and writes the files of named arrays that hold models and checkpoints.

The format is described in docs/stored-files.md. Every later release must open what this one writes.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy
from jaxtyping import PyTree

from ..devices import from_numpy, to_numpy
from ..parameters import named_leaves
from .atomic import FilePath, write_atomically
from .description import describe_model, first_difference
from .migrations import Arrays, Info, as_stored, migrate

# The newest that can be read, of each kind of file.
_VERSIONS = {"model": 1, "checkpoint": 4, "journal": 1}
FORMAT_VERSION = max(_VERSIONS.values())

_Model = TypeVar("_Model")


class StorageError(ValueError):
    """Raised when a saved model or checkpoint cannot be used.

    The file is damaged, has a newer format than this release can read, or belongs to a different
    model or fit.
    """

    problem: str | None = None  # For a checkpoint of another fit: the message without its advice.


def belongs_elsewhere(path: FilePath, problem: str) -> StorageError:
    error = StorageError(f"{path} {problem}. To start afresh, remove the file or name another.")
    error.problem = f"{path} {problem}."
    return error


def save_model(path: FilePath, model: PyTree) -> None:
    """Saves a model's arrays to a safetensors file, which [`dsmc.load_model`][] can read.

    The write is atomic: if it is interrupted, any existing file at `path` is left intact. The file
    does not contain the model's code.
    """
    write_file(path, model, {}, {"kind": "model"})


def load_model(path: FilePath, like: _Model) -> _Model:
    """Loads a model from a file written by [`dsmc.save_model`][], or from a fit's checkpoint.

    Loading never runs code from the file, so you must supply a model of the right structure. If the
    file does not match it, a [`dsmc.StorageError`][] says what differs.

    **Arguments:**

    - `path`: the file to read.
    - `like`: a model with the same class, settings and array shapes as the saved one. The values in
        its arrays do not matter.

    **Returns:** a copy of `like` that holds the saved values, converted to the precision of `like`.
    """
    arrays, info = read_file(path)
    if info.get("caller", "fit") != "fit":
        raise StorageError(
            f"{path} holds the progress of `{info['caller']}`, not a fitted model. Call that again "
            "with this `checkpoint_file`."
        )
    like = as_stored(like, info["model"])
    saved, expected = section(arrays, "model"), _named_arrays(like)
    problem = first_difference(info["model"], describe_model(like)) or _mismatch(saved, expected)
    if problem:
        raise StorageError(f"{path} holds another model: {problem}. Build `like` to match it.")
    load = lambda x: from_numpy(saved[x.name], x.value) if x.name in saved else x.value
    return jax.tree.structure(like).unflatten(map(load, named_leaves(like)))


def _named_arrays(model: PyTree) -> dict[str, PyTree]:
    return {leaf.name: leaf.value for leaf in named_leaves(model) if eqx.is_array(leaf.value)}


def section(arrays: Arrays, prefix: str) -> Arrays:
    start = prefix + "/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def pack(name: str, tree: PyTree) -> Arrays:
    """By position, since the names of an optimiser's fields are Optax's to change."""
    return {f"{name}/{index}": to_numpy(x) for index, x in enumerate(jax.tree.leaves(tree))}


def unpack(arrays: Arrays, name: str, like: PyTree) -> PyTree:
    """Undoes `pack`, or gives `None` if the arrays do not fit `like`."""
    leaves, structure = jax.tree.flatten(like)
    saved = section(arrays, name)
    if _mismatch(saved, {str(index): x for index, x in enumerate(leaves)}):
        return None
    on_host = lambda x: x if x.ndim else x.item()
    load = lambda x, like: from_numpy(x, like) if isinstance(like, jax.Array) else on_host(x)
    return structure.unflatten(load(saved[str(index)], x) for index, x in enumerate(leaves))


def _mismatch(saved: Arrays, expected: Mapping[str, PyTree]) -> str | None:
    """Why the saved arrays cannot stand in for the expected ones, if they cannot."""
    if extra := sorted(saved.keys() - expected.keys()):
        return f"only the file has an array {extra[0]!r}"
    for name, like in expected.items():
        if name not in saved:
            return f"the file has no array {name!r}"
        there, here = saved[name], to_numpy(like)
        if there.shape != here.shape:
            return f"{name!r} has shape {there.shape} in the file and {here.shape} here"
        both_float = all(jnp.issubdtype(x.dtype, jnp.floating) for x in (there, here))
        if there.dtype.kind != here.dtype.kind and not both_float:
            return f"{name!r} has dtype {there.dtype} in the file and {here.dtype} here"
    return None


def write_file(path: FilePath, model: PyTree, arrays: Arrays, info: Info) -> None:
    """Writes the model, with further arrays and JSON values beside it."""
    arrays = arrays | {f"model/{name}": to_numpy(x) for name, x in _named_arrays(model).items()}
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(info | {"model": describe_model(model)})
    metadata = {
        "dsmc_format": str(_VERSIONS[info["kind"]]),
        "info": text,
        "sha256": _checksum(arrays, text),
    }
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def read_file(path: FilePath) -> tuple[Arrays, Info]:
    # Python's own errors name a missing or unreadable file better than safetensors' do.
    Path(path).open("rb").close()
    try:
        with safetensors.safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            _check_version(path, metadata.get("dsmc_format", ""), FORMAT_VERSION)
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise StorageError(
            f"{path} is damaged, or is not a dsmc file ({error}). Restore it from a copy."
        ) from None
    if metadata.get("sha256") != _checksum(arrays, metadata.get("info", "")):
        raise StorageError(f"{path} is damaged: its checksum is wrong. Restore it from a copy.")
    info = json.loads(metadata["info"])
    _check_version(path, metadata["dsmc_format"], _VERSIONS.get(info["kind"], 0))
    return migrate(int(metadata["dsmc_format"]), arrays, info)


def _check_version(path: FilePath, version: str, newest: int) -> None:
    if not version.isdecimal() or int(version) < 1:
        raise StorageError(f"{path} is damaged, or is not a dsmc file: it has no format version.")
    if int(version) > newest:
        raise StorageError(
            f"{path} has format version {version}, which is newer than this release's "
            f"{newest}. Upgrade dsmc-jax."
        )


def _checksum(arrays: Arrays, info: str) -> str:
    digest = hashlib.sha256(info.encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
