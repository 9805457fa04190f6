import gzip
import zlib

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from teravox.publishing import huffman
from teravox.publishing.encoding import encode_chunk

PIECES = st.one_of(st.binary(min_size=1, max_size=70), st.integers(1, 300).map(bytes))


def inflated(data, sample):
    data = np.frombuffer(data, np.uint8)
    lengths, _, _ = huffman.code_lengths(np.frombuffer(sample, np.uint8).copy())
    deflated = huffman.deflate(data, lengths).tobytes()
    by_zlib = zlib.decompress(deflated, -15)
    assert imagecodecs.deflate_decode(deflated, raw=True, out=len(data)) == by_zlib
    return by_zlib


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(PIECES, min_size=1, max_size=12).map(b"".join), PIECES)
def test_any_bytes_come_back_whatever_sample_their_code_was_made_from(data, sample):
    assert inflated(data, sample) == data


def test_the_rarest_bytes_of_the_most_lopsided_code_fit_their_buffer():
    lopsided = b"".join(bytes([n + 1]) * int(1.7**n) for n in range(24))
    rare = bytes(range(100, 256)) * 50
    assert inflated(rare, lopsided) == rare


@pytest.mark.parametrize("deviation", [30, 100, 400, 3000])
@pytest.mark.parametrize("empty_columns", [0, 21])
def test_noisy_chunks_are_within_3_percent_of_the_best_gzip(deviation, empty_columns):
    chunk = np.random.default_rng(0).normal(20000, deviation, (64,) * 3).astype(np.uint16)
    chunk[..., :empty_columns] = 0
    encoded = encode_chunk(chunk)
    assert gzip.decompress(encoded) == chunk.tobytes()
    assert len(encoded) < 1.03 * len(imagecodecs.deflate_encode(chunk, 9))


def test_a_chunk_that_is_constant_but_for_one_voxel_keeps_it():
    chunk = np.full((64,) * 3, 9, np.uint16)
    assert len(encode_chunk(chunk)) < 1000
    chunk[1, 2, 3] = 10
    assert gzip.decompress(encode_chunk(chunk)) == chunk.tobytes()
