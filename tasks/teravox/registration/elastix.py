"""One run of elastix on images that share a grid. Only here is itk imported, which is slow."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from teravox.arrays import Float64, Mask
from teravox.errors import InputError
from teravox.volumes.images import Image
from teravox.warping.elastix import ElastixParameters, elastix_chain
from teravox.warping.geometry import with_edge_extension
from teravox.warping.transforms import Affine, Transform

Options = Mapping[str, Any]

_COMMON_OPTIONS: Options = {
    "Registration": "MultiMetricMultiResolutionRegistration",
    "ResampleInterpolator": "FinalLinearInterpolator",
    "Resampler": "DefaultResampler",
    "WriteResultImage": False,
    "WriteFinalTransformParameters": False,
    "WriteIterationInfo": False,
    "NumberOfResolutions": 1,
    "ImagePyramidSchedule": [1, 1, 1],
    "NumberOfHistogramBins": 24,
    "Optimizer": "AdaptiveStochasticGradientDescent",
    "NewSamplesEveryIteration": True,
    "ASGDParameterEstimationMethod": "DisplacementDistribution",
    "NumberOfGradientMeasurements": 3,
    "NumberOfSamplesForExactGradient": 20000,
    "NoiseCompensation": False,
    "ErodeMask": False,
    "CheckNumberOfSamples": False,
    "RandomSeed": 1,
    "HowToCombineTransforms": "Compose",
}


@dataclass(frozen=True, eq=False)
class CostTerm:
    """One metric of the cost."""

    metric: str
    weight: float
    fixed: Image
    moving: Image
    where: Mask
    """The voxels of the fixed image that are sampled."""


def minimise(
    terms: Sequence[CostTerm],
    runs: Sequence[Options],
    unit_mm: float,
    points: Float64 | None = None,
) -> Transform:
    """Chain the runs, each from the last one's result. Their lengths are in `unit_mm`.

    `points` (fixed or moving, n, xyz) are for a term of corresponding points.
    """
    import itk

    first = terms[0].fixed
    to_units = Affine(np.eye(3) / unit_mm, -first.origin_mm / unit_mm)

    def to_itk(image: Image, dtype: type) -> Any:
        converted = itk.image_view_from_array(np.ascontiguousarray(image.data, dtype))
        converted.SetSpacing((image.voxel_mm / unit_mm).tolist())
        converted.SetOrigin(to_units(image.origin_mm).tolist())
        return converted

    # Views do not own their voxels, so this list must outlive the run.
    inputs = [
        (to_itk(t.fixed, np.float32), to_itk(t.moving, np.float32),
         to_itk(t.fixed.with_data(t.where), np.uint8))
        for t in terms
    ]  # fmt: skip
    method = itk.ElastixRegistrationMethod.New(inputs[0][0], inputs[0][1])
    for index, (fixed, moving, where) in enumerate(inputs):
        if index:
            method.AddFixedImage(fixed)
            method.AddMovingImage(moving)
        method.AddFixedMask(where)
    parameters = itk.ParameterObject.New()
    for run in runs:
        parameters.AddParameterMap(_as_text({**_COMMON_OPTIONS, **_metric_options(terms), **run}))
    method.SetParameterObject(parameters)
    # Sums split over threads would round differently on each machine.
    method.SetNumberOfThreads(1)
    _run(method, None if points is None else to_units(points))
    result = method.GetTransformParameterObject()
    maps = [ElastixParameters(dict(result.GetParameterMap(index))) for index in range(len(runs))]
    found = with_edge_extension(elastix_chain(maps, unit_mm * 1000).transform)
    shift = Affine(offset=first.origin_mm)
    return Transform().then(shift.inverse(), found, shift)


def _metric_options(terms: Sequence[CostTerm]) -> Options:
    """List a pyramid, an interpolator and a sampler for each metric, as elastix requires."""
    options: dict[str, Any] = {
        "Metric": [term.metric for term in terms],
        "FixedImagePyramid": ["FixedShrinkingImagePyramid"] * len(terms),
        "MovingImagePyramid": ["MovingShrinkingImagePyramid"] * len(terms),
        "Interpolator": ["LinearInterpolator"] * len(terms),
        # elastix's "Random" sampler ignores the seed.
        "ImageSampler": ["RandomCoordinate"] * len(terms),
    }
    for index, term in enumerate(terms):
        options[f"Metric{index}Weight"] = term.weight
    return options


def _as_text(options: Options) -> dict[str, list[str]]:
    def word(value: Any) -> str:
        return str(value).lower() if isinstance(value, bool) else str(value)

    return {
        key: [word(item) for item in (value if isinstance(value, list) else [value])]
        for key, value in options.items()
    }


def _run(method: Any, points: Float64 | None) -> None:
    with tempfile.TemporaryDirectory(prefix="teravox-elastix-") as folder:
        if points is not None:
            for side, listed in zip(("Fixed", "Moving"), points, strict=True):
                file = Path(folder, f"{side}.txt")
                np.savetxt(file, listed, header=f"point\n{len(listed)}", comments="")
                getattr(method, f"Set{side}PointSetFileName")(str(file))
        method.SetOutputDirectory(folder)
        method.SetLogToConsole(False)
        method.SetLogToFile(True)
        try:
            method.Update()
        except RuntimeError as error:
            # The exception says only "see the log".
            lines = Path(folder, "elastix.log").read_text(errors="replace").splitlines()
            causes = [line for line in lines if line.startswith(("Description", "ERROR"))]
            raise InputError(
                f"elastix failed: {' '.join(causes[-2:]) or error}. Check the voxel sizes, or "
                "give registration.mask or registration.start."
            ) from error
