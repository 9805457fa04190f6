"""Deflate (RFC 1951) without string matching: noisy voxels repeat only in runs of zeros."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from teravox.jit import kernel

Array = NDArray[Any]
u64 = np.uint64

_MAX_CODE_BITS = 14
"""Bits of a code, so that four and the bits left over fit one word."""
_END = 256
_SYMBOLS = 277
_HEADER_BYTES = 200
_GROUP = 16
"""Bytes that are coded together. One or four groups of zeros repeat the byte before them."""
_ONE_GROUP, _FOUR_GROUPS = 267, 276
"""The symbols for lengths of 15 + 1 bit, and of 59 + 3 bits."""


@kernel()
def _zero_groups(words: Array, group: int) -> int:
    """Count the groups, from an all-zero one on, that are coded as a run: 0, 1 or 4."""
    if group == 0 or words[2 * group - 1] >> u64(56):
        return 0
    for n in range(2 * group + 2, 2 * group + 8):
        if n == len(words) or words[n]:
            return 1
    return 4


@kernel()
def code_lengths(sample: Array) -> tuple[Array, float, float]:
    """Build a Huffman code for a sample.

    Returns:
        The code length of every symbol, the sample's compressed size per byte, and the share of its
        bytes that are literals.
    """
    counts, group = np.zeros(_SYMBOLS, np.int64), 0
    words = sample[: len(sample) // _GROUP * _GROUP].view(np.uint64)
    while group < len(words) // 2:
        run = 0 if words[2 * group] | words[2 * group + 1] else _zero_groups(words, group)
        if run:
            counts[_ONE_GROUP if run == 1 else _FOUR_GROUPS] += 1
        else:
            for n in range(_GROUP):
                counts[sample[u64(group * _GROUP + n)]] += 1
        group += max(run, 1)
    min_count = 1
    while True:
        lengths = _tree_depths(np.maximum(counts, min_count))
        if lengths.max() <= _MAX_CODE_BITS:
            bits = (lengths * counts).sum() + 2 * counts[_ONE_GROUP] + 4 * counts[_FOUR_GROUPS]
            return lengths, bits / 8 / len(sample), counts[:_END].sum() / len(sample)
        min_count *= 2


@kernel()
def _tree_depths(counts: Array) -> Array:
    """Build the Huffman tree with two queues, of sorted leaves and of merged nodes."""
    leaves = len(counts)
    weights, parents = np.zeros(2 * leaves - 1, np.int64), np.zeros(2 * leaves - 1, np.int64)
    order = np.zeros(leaves, np.int64)
    for symbol in range(leaves):
        rank = 0
        for other in range(leaves):
            rank += counts[other] * 512 + other < counts[symbol] * 512 + symbol
        order[rank], weights[rank] = symbol, counts[symbol]
    leaf, merged = 0, leaves
    for node in range(leaves, len(weights)):
        for _ in range(2):
            if leaf < leaves and (merged == node or weights[leaf] <= weights[merged]):
                child, leaf = leaf, leaf + 1
            else:
                child, merged = merged, merged + 1
            weights[node] += weights[child]
            parents[child] = node
    depths, lengths = np.zeros(len(weights), np.int64), np.zeros(leaves, np.int64)
    for node in range(len(weights) - 2, -1, -1):
        depths[node] = depths[parents[node]] + 1
        if node < leaves:
            lengths[order[node]] = depths[node]
    return lengths


@kernel()
def _reverse_bits(code: int, length: int) -> int:
    result = 0
    for bit in range(length):
        result = result << 1 | code >> bit & 1
    return result


@intrinsic  # type: ignore[untyped-decorator]
def _store_word(_: Any, out: Any, at: Any, word: Any) -> Any:
    """Write 64 bits at any byte, lowest first on the processors that we run on."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer())
        builder.store(arguments[2], address, align=1)

    return types.void(out, types.uint64, types.uint64), build


@kernel()
def _put(out: Array, state: tuple[Any, Any, Any], bits: Any, count: Any) -> tuple[Any, Any, Any]:
    """Append up to 56 bits. The state is the next byte, the bits waiting, and their number."""
    at, waiting, filled = state
    waiting, filled = waiting | u64(bits) << filled, filled + u64(count)
    _store_word(out, at, waiting)
    return at + (filled >> u64(3)), waiting >> (filled & u64(56)), filled & u64(7)


@kernel()
def _put_header(out: Array, lengths: Array) -> tuple[Any, Any, Any]:
    # The last block, with codes of its own: our symbols, 2 distances, 19 codes for their lengths.
    state = _put(
        out, (u64(0), u64(0), u64(0)), 1 | 2 << 1 | (_SYMBOLS - 257) << 3 | 1 << 8 | 15 << 13, 17
    )
    for n in range(19):  # none for the three kinds of run, and four bits for each length
        state = _put(out, state, 0 if n < 3 else 4, 3)
    for n in range(len(lengths) + 2):
        state = _put(out, state, _reverse_bits(lengths[n] if n < len(lengths) else 1, 4), 4)
    return state


@kernel()
def deflate(data: Array, lengths: Array) -> Array:
    """Encode the bytes as one block, in the code of `code_lengths`."""
    codes, sizes, code = np.zeros(_SYMBOLS, u64), np.zeros(_SYMBOLS, u64), 0
    for length in range(1, _MAX_CODE_BITS + 1):
        for symbol in range(_SYMBOLS):
            if lengths[symbol] == length:
                codes[symbol], sizes[symbol] = _reverse_bits(code, length), length
                code += 1
        code <<= 1
    out = np.empty(len(data) * _MAX_CODE_BITS // 8 + _HEADER_BYTES, np.uint8)
    state, group = _put_header(out, lengths), 0
    words = data[: len(data) // _GROUP * _GROUP].view(np.uint64)
    while group < len(words) // 2:
        run = 0 if words[2 * group] | words[2 * group + 1] else _zero_groups(words, group)
        if run:
            symbol, extra, width = (_ONE_GROUP, 1, 1) if run == 1 else (_FOUR_GROUPS, 5, 3)
            # The last bit, a zero, is the distance of one byte.
            bits = codes[symbol] | u64(extra) << sizes[symbol]
            state = _put(out, state, bits, sizes[symbol] + u64(width + 1))
        else:
            for four in range(_GROUP // 4):
                n = u64(group * _GROUP + 4 * four)
                a, b, c, d = data[n], data[n + u64(1)], data[n + u64(2)], data[n + u64(3)]
                first, second = codes[a] | codes[b] << sizes[a], codes[c] | codes[d] << sizes[c]
                shift = sizes[a] + sizes[b]
                state = _put(out, state, first | second << shift, shift + sizes[c] + sizes[d])
        group += max(run, 1)
    for last in range(group * _GROUP, len(data)):
        state = _put(out, state, codes[data[last]], sizes[data[last]])
    state = _put(out, state, codes[_END], sizes[_END] + u64(7))
    return out[: state[0]]
