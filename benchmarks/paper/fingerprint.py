"""Names a folder of results after what they came from, so that other data never resume them."""

import hashlib

import numpy as np


def fingerprint(settings, *arrays):
    digest = hashlib.sha256(repr(settings).encode())
    for array in arrays:
        digest.update(repr(array.shape).encode())
        digest.update(np.ascontiguousarray(array).view(np.uint8))
    return digest.hexdigest()[:12]
