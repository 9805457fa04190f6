"""Reading elastix's transform parameter files as transforms."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from teravox.arrays import Float64
from teravox.errors import InputError
from teravox.volumes import PhysicalPlacement, VoxelGrid
from teravox.warping.transforms import Affine, BSpline, Step, Sum, Transform

_ENTRY = re.compile(r'"[^"\n]*"|//[^\n]*|[()]|[^\s()"]+')


class ElastixParameters:
    """One parameter file or map. Its keys and words may be in any letter case."""

    def __init__(self, entries: Mapping[str, Sequence[str]], name: str = "elastix") -> None:
        self.entries = {key.lower(): tuple(values) for key, values in entries.items()}
        self.name = name

    @classmethod
    def parse(cls, text: str, name: str) -> "ElastixParameters":
        entries: dict[str, list[str]] = {}
        entry: list[str] | None = None
        for token in _ENTRY.findall(text):
            if token == "(" and entry is None:
                entry = []
            elif token == ")" and entry:
                entries[entry[0]], entry = entry[1:], None
            elif token.startswith("//"):
                continue
            elif entry is None or token in "()":
                raise InputError(
                    f"{name}: found {token[:30]!r} outside an entry such as (Transform "
                    '"AffineTransform"). Give the TransformParameters file that elastix wrote.'
                )
            else:
                entry.append(token.strip('"'))
        if entry is not None:
            raise InputError(f"{name}: the file is cut off inside an entry. Copy it again.")
        return cls(entries, name)

    def word(self, key: str, default: str = "") -> str:
        return (self.entries.get(key.lower()) or (default,))[0].lower()

    def numbers(self, key: str, count: int, default: Sequence[float] | None = None) -> Float64:
        found = self.entries.get(key.lower(), default)
        if found is None:
            raise InputError(
                f"{self.name}: no ({key} …). Give the whole TransformParameters file that "
                "elastix wrote, not the parameters that it was run with."
            )
        try:
            values = np.array(found, float)
        except ValueError:
            values = np.array([np.nan])
        if len(values) != count or not np.isfinite(values).all():
            raise InputError(
                f"{self.name}: ({key} …) must hold {count} finite numbers, and holds "
                f"{len(found)} values. Copy the file again from elastix's output."
            )
        return values

    @property
    def initial_file(self) -> str | None:
        """The file of the transform that comes first, as written."""
        for key in ("initialtransformparameterfilename", "initialtransformparametersfilename"):
            if self.word(key) not in ("", "noinitialtransform"):
                return self.entries[key][0]
        return None

    def frame(self, prefix: str = "") -> tuple[tuple[int, int, int], Float64, Affine]:
        """Return size, spacing and placement of the fixed image or, with "Grid", of the knots."""
        x, y, z = (int(count) for count in self.numbers(f"{prefix}Size", 3))
        spacing = self.numbers(f"{prefix}Spacing", 3, (1, 1, 1))
        # elastix lists direction cosines column by column.
        axes = self.numbers(f"{prefix}Direction", 9, (1, 0, 0, 0, 1, 0, 0, 0, 1)).reshape(3, 3).T
        if min(x, y, z) < 1 or spacing.min() <= 0 or abs(np.linalg.det(axes)) < 1e-3:
            raise InputError(
                f"{self.name}: {prefix}Size, {prefix}Spacing and {prefix}Direction describe no "
                "volume. Copy the file again from elastix's output."
            )
        if not prefix and not self.uses_directions:
            axes = np.eye(3)
        start = axes @ (spacing * self.numbers(f"{prefix}Index", 3, (0, 0, 0)))
        origin = self.numbers(f"{prefix}Origin", 3, (0, 0, 0)) + start
        return (x, y, z), spacing, Affine(axes, origin)

    @property
    def uses_directions(self) -> bool:
        return self.word("UseDirectionCosines", "true") == "true"


@dataclass(frozen=True)
class ElastixChain:
    """A chain between the two volumes' own millimetres, and the grid of its fixed image."""

    transform: Transform
    grid: VoxelGrid


def elastix_chain(
    files: Sequence[ElastixParameters],
    unit_um: float = 1000,
    moving: PhysicalPlacement | None = None,
) -> ElastixChain:
    """Join parameter files, the initial transform first. `moving` is from the sample's header."""
    unit_mm = unit_um / 1000
    physical = Transform()
    for file in files:
        step = _in_mm(_step(file), unit_mm)
        if physical.steps and file.word("HowToCombineTransforms", "compose") == "add":
            physical = Transform((Sum(physical, Transform((step,))),))
        else:
            physical = physical.then(step)
    size, spacing, fixed = files[-1].frame()
    moving = moving or PhysicalPlacement()
    axes = np.array(moving.axes).T if files[-1].uses_directions else np.eye(3)
    into_sample = Affine(axes, np.array(moving.origin_mm)).inverse()
    x, y, z = (float(f"{length * unit_um:.12g}") for length in spacing)
    return ElastixChain(
        Transform().then(_in_mm(fixed, unit_mm), physical, into_sample),
        VoxelGrid(shape=size[::-1], voxel_size_um=(x, y, z)),
    )


def _in_mm(step: Affine | BSpline, unit_mm: float) -> Step:
    if isinstance(step, Affine):
        return Affine(step.matrix, step.offset * unit_mm)
    knots = step.knots.then(Affine(np.eye(3) * unit_mm))
    return replace(step, coefficients=step.coefficients * unit_mm, knots=knots)


def _step(file: ElastixParameters) -> Affine | BSpline:
    if file.word("FixedImageDimension", "3") != "3":
        raise InputError(
            f"{file.name}: the transform has {file.word('FixedImageDimension')} dimensions, and "
            "a volume needs 3. Give the result of registering two volumes."
        )
    kind = file.word("Transform").removesuffix("transform")
    if kind in ("bspline", "recursivebspline"):
        return _bspline(file)
    if kind == "translation":
        return Affine(offset=file.numbers("TransformParameters", 3))
    if kind not in _MATRICES:
        raise InputError(
            f"{file.name}: (Transform {file.word('Transform')!r}) cannot be read. Give a "
            "translation, Euler, similarity, affine, AffineLog or B-spline transform."
        )
    count, shift_at, matrix_of = _MATRICES[kind]
    values = file.numbers("TransformParameters", count)
    matrix = matrix_of(values, file)
    if abs(np.linalg.det(matrix)) < 1e-12:
        raise InputError(f"{file.name}: the matrix flattens the volume. Register again.")
    centre = file.numbers("CenterOfRotationPoint", 3)
    return Affine(matrix, centre + values[shift_at : shift_at + 3] - matrix @ centre)


def _bspline(file: ElastixParameters) -> BSpline:
    order = int(file.numbers("BSplineTransformSplineOrder", 1, (3,))[0])
    if order not in (1, 2, 3) or file.word("UseCyclicTransform") == "true":
        raise InputError(f"{file.name}: give a B-spline of order 1, 2 or 3 that is not cyclic.")
    (x, y, z), spacing, frame = file.frame("Grid")
    values = file.numbers("TransformParameters", 3 * x * y * z).reshape(3, z, y, x)
    knots = Affine(np.diag(spacing)).then(frame)
    return BSpline(np.ascontiguousarray(np.moveaxis(values, 0, -1)), knots, order, "zero")


def _euler(values: Float64, file: ElastixParameters) -> Float64:
    halves = zip(np.eye(3), values[:3] / 2, strict=True)
    x, y, z = (_quaternion_matrix(axis * np.sin(half), np.cos(half)) for axis, half in halves)
    return z @ y @ x if file.word("ComputeZYX") == "true" else z @ x @ y


def _similarity(values: Float64, _: ElastixParameters) -> Float64:
    vector = values[:3] / max(1.0, float(np.linalg.norm(values[:3])))
    scalar = np.sqrt(max(0.0, 1 - float(vector @ vector)))
    return float(values[6]) * _quaternion_matrix(vector, scalar)


def _quaternion_matrix(vector: Float64, scalar: float) -> Float64:
    """Convert a unit quaternion to a rotation matrix."""
    cross = np.cross(np.eye(3), vector)
    return np.eye(3) + 2 * scalar * cross + 2 * cross @ cross


def _exponential(values: Float64, _: ElastixParameters) -> Float64:
    from scipy.linalg import expm

    return np.asarray(expm(values[:9].reshape(3, 3)))


# The number of parameters, where the translation starts among them, and the matrix.
_MATRICES: dict[str, tuple[int, int, Callable[[Float64, ElastixParameters], Float64]]] = {
    "affine": (12, 9, lambda values, _: values[:9].reshape(3, 3)),
    "affinelog": (12, 9, _exponential),
    "euler": (6, 3, _euler),
    "similarity": (7, 3, _similarity),
}
