"""Scikit-learn's digits and CIFAR-10, split and standardised."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

CLASSES = 10
CIFAR_FILES = [*(f"data_batch_{number}.bin" for number in range(1, 6)), "test_batch.bin"]
CIFAR_RECORD = 1 + 3 * 32 * 32


class Labelled(NamedTuple):
    images: np.ndarray
    labels: np.ndarray


def load(cifar=None, validate=False):
    """The training and held-out images. To `validate` is to hold out a fifth of the former."""
    if cifar is None:
        digits = load_digits()
        train, held_out = _split(Labelled(digits.images[..., None], digits.target))
    else:
        paths = [Path(cifar) / name for name in CIFAR_FILES]
        train, held_out = _read_cifar(paths[:-1]), _read_cifar(paths[-1:])
    if validate:
        train, held_out = _split(train)
    mean, spread = (f(train.images, (0, 1, 2)).astype("float32") for f in (np.mean, np.std))
    return tuple(
        Labelled((images.astype("float32") - mean) / spread, labels.astype("int32"))
        for images, labels in (train, held_out)
    )


def _split(data):
    parts = train_test_split(*data, test_size=0.2, stratify=data.labels, random_state=0)
    return Labelled(*parts[::2]), Labelled(*parts[1::2])


def _read_cifar(paths):
    records = np.concatenate([_records(path) for path in paths])
    return Labelled(records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0])


def _records(path):
    """Each row is a label, then the red, green and blue planes."""
    if not path.is_file():
        raise ValueError(
            f"There is no {path}. Give the folder of CIFAR-10's binary version, "
            "cifar-10-batches-bin. The Python version is not read, since a pickle can run code."
        )
    raw = np.fromfile(path, np.uint8)
    if not raw.size or raw.size % CIFAR_RECORD or raw[::CIFAR_RECORD].max() >= CLASSES:
        raise ValueError(f"{path} is damaged, or is not of CIFAR-10. Unpack the archive again.")
    return raw.reshape(-1, CIFAR_RECORD)
