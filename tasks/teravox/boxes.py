"""Boxes of array indices, and the lazy grids of them that stages hand out as tasks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Box:
    """The indices from `start` up to, but without, `stop`, in array order: (z, y, x)."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def of(cls, shape: Sequence[int], start: Sequence[int] | None = None) -> "Box":
        corner = tuple(int(a) for a in start) if start is not None else (0,) * len(shape)
        return cls(corner, tuple(a + int(n) for a, n in zip(corner, shape, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(max(0, b - a) for a, b in zip(self.start, self.stop, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(a, a + n) for a, n in zip(self.start, self.shape, strict=True))

    def within(self, outer: "Box") -> tuple[slice, ...]:
        """Where this box lies in an array that holds `outer`."""
        start = [a - b for a, b in zip(self.start, outer.start, strict=True)]
        return Box.of(self.shape, start).slices

    def grown(self, margin: int) -> "Box":
        return Box(tuple(a - margin for a in self.start), tuple(b + margin for b in self.stop))

    def __and__(self, other: "Box") -> "Box":
        return Box(tuple(map(max, self.start, other.start)), tuple(map(min, self.stop, other.stop)))


@dataclass(frozen=True)
class Grid:
    """`shape` cut into blocks, last axis fastest. Blocks at the far edges are smaller."""

    shape: tuple[int, ...]
    block: tuple[int, ...]

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // b) for n, b in zip(self.shape, self.block, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, index: int) -> Box:
        if not 0 <= index < len(self):
            raise IndexError(f"block {index} of a grid of {len(self)}")
        start: list[int] = []
        for count, block in zip(self.counts[::-1], self.block[::-1], strict=True):
            index, place = divmod(index, count)
            start.insert(0, place * block)
        return Box.of(self.block, start) & Box.of(self.shape)

    def __iter__(self) -> Iterator[Box]:
        return (self[index] for index in range(len(self)))
