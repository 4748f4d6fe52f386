"""A kernel that reads bytes from outside raises, and never reads or writes past its array."""

import pkgutil
from importlib import import_module

import numpy as np
import pytest
from numba.extending import is_jitted

from rfm_stream.formats.kernels import words
from rfm_stream.jit.loading import Subkernel

PARSING = (
    "rfm_stream.formats.kernels",
    "rfm_stream.formats.samples.kernels",
    "rfm_connectors.kafka.records",
)


def kernels_of(package):
    for module in pkgutil.walk_packages(import_module(package).__path__, f"{package}."):
        for value in vars(import_module(module.name)).values():
            if isinstance(value, Subkernel):
                yield value.dispatcher
            elif is_jitted(value):
                yield value


@pytest.mark.parametrize("package", PARSING)
def test_every_parser_checks_its_bounds(package):
    kernels = list(kernels_of(package))
    assert kernels
    assert [kernel for kernel in kernels if not kernel.targetoptions["boundscheck"]] == []


@pytest.fixture
def data():
    """Sixteen bytes inside a larger buffer, so that a missing check is no crash."""
    return np.arange(64, dtype=np.uint8)[16:32]


@pytest.mark.parametrize(("read", "last"), [(words.byte_at, 15), (words.whole_word_at, 8)])
def test_a_read_ends_at_the_edge(data, read, last):
    assert read(data, last) == int.from_bytes(data[last:].tobytes(), "little")
    for outside in (-1, last + 1, 2**63 - 1):
        with pytest.raises(IndexError):
            read(data, outside)


@pytest.mark.parametrize(("start", "end", "at"), [(-1, 3, 0), (9, 17, 0), (4, 3, 0), (0, 4, 13)])
def test_a_copy_stays_inside_both_arrays(data, start, end, at):
    target = np.zeros(16, dtype=np.uint8)
    with pytest.raises(IndexError):
        words.copy_bytes(data, start, end, target, at)
    assert not target.any()

    assert words.copy_bytes(data, 12, 16, target, 12) == 16
    assert target[12:].tolist() == [28, 29, 30, 31]
