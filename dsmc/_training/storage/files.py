"""Reads and writes the files of named arrays that hold models and checkpoints.

The format is described in docs/stored-files.md. Every later release must open what this one writes.
"""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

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

FORMAT_VERSION = 1

Arrays = dict[str, np.ndarray]

_Model = TypeVar("_Model")


class StorageError(ValueError):
    """A stored file is damaged, is of a newer format, or belongs to another model or fit."""


def save_model(path: FilePath, model: PyTree) -> None:
    """Writes a model's arrays to a safetensors file. A crash leaves any older file whole."""
    write_file(path, model_arrays(model), {"kind": "model", "model": describe_model(model)})


def load_model(path: FilePath, like: _Model) -> _Model:
    """Reads a file from [`dsmc.save_model`][], or the model in a checkpoint. It runs no code.

    **Arguments:**

    - `path`: the file.
    - `like`: a model built as the saved one was, with any values in its arrays.

    **Returns:** `like` with the saved arrays, in its own precision.
    """
    arrays, info = read_file(path)
    leaves = named_leaves(like)
    due = {leaf.name: leaf.value for leaf in leaves if eqx.is_array(leaf.value)}
    problem = first_difference(info["model"], describe_model(like))
    if problem := problem or misfit(section(arrays, "model"), due):
        raise StorageError(f"{path} holds another model: {problem}. Build `like` to match it.")
    saved = restore(section(arrays, "model"), due)
    return jax.tree.structure(like).unflatten([saved.get(x.name, x.value) for x in leaves])


def model_arrays(model: PyTree) -> Arrays:
    leaves = [leaf for leaf in named_leaves(model) if eqx.is_array(leaf.value)]
    return {f"model/{leaf.name}": to_numpy(leaf.value) for leaf in leaves}


def section(arrays: Arrays, prefix: str) -> Arrays:
    start = prefix + "/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def misfit(saved: Arrays, due: Mapping[str, Any]) -> str | None:
    """Why the saved arrays cannot stand in for those that are due, if they cannot."""
    if extra := sorted(saved.keys() - due.keys()):
        return f"only the file has an array {extra[0]!r}"
    for name, like in due.items():
        if name not in saved:
            return f"the file has no array {name!r}"
        there, here = saved[name], to_numpy(like)
        if there.shape != here.shape:
            return f"{name!r} has shape {there.shape} in the file and {here.shape} here"
        both_float = all(jnp.issubdtype(x.dtype, jnp.floating) for x in (there, here))
        if there.dtype.kind != here.dtype.kind and not both_float:
            return f"{name!r} has dtype {there.dtype} in the file and {here.dtype} here"
    return None


def restore(saved: Arrays, due: Mapping[str, Any]) -> dict[str, Any]:
    return {name: from_numpy(saved[name], like) for name, like in due.items()}


def write_file(path: FilePath, arrays: Arrays, info: dict[str, Any]) -> None:
    arrays = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text = json.dumps(info)
    metadata = {"dsmc_format": str(FORMAT_VERSION), "info": text, "sha256": _checksum(arrays, text)}
    write_atomically(path, safetensors.numpy.save(arrays, metadata))


def read_file(path: FilePath) -> tuple[Arrays, dict[str, Any]]:
    # Python's own errors name a missing or unreadable file better than safetensors' do.
    Path(path).open("rb").close()
    try:
        with safetensors.safe_open(path, "np") as file:
            metadata = file.metadata() or {}
            _check_version(path, metadata.get("dsmc_format", ""))
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError) as error:
        raise StorageError(
            f"{path} is damaged, or is not a dsmc file ({error}). Restore it from a copy."
        ) from None
    if metadata.get("sha256") != _checksum(arrays, metadata.get("info", "")):
        raise StorageError(f"{path} is damaged: its checksum is wrong. Restore it from a copy.")
    return arrays, json.loads(metadata["info"])


def _check_version(path: FilePath, version: str) -> None:
    if not version.isdecimal() or int(version) < 1:
        raise StorageError(f"{path} is damaged, or is not a dsmc file: it has no format version.")
    if int(version) > FORMAT_VERSION:
        raise StorageError(
            f"{path} has format version {version}, which is newer than this release's "
            f"{FORMAT_VERSION}. Upgrade dsmc-jax."
        )


def _checksum(arrays: Arrays, info: str) -> str:
    digest = hashlib.sha256(info.encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
