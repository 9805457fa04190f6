"""Writing elastix's files, and running transformix on them."""

import numpy as np


def write_parameters(path, kind, values, initial="NoInitialTransform", **entries):
    entries = {
        "Transform": kind,
        "NumberOfParameters": len(values),
        "TransformParameters": values,
        "InitialTransformParameterFileName": str(initial),
        "HowToCombineTransforms": "Compose",
        "FixedImageDimension": 3,
        "MovingImageDimension": 3,
        "FixedInternalImagePixelType": "float",
        "MovingInternalImagePixelType": "float",
        "Size": (8, 8, 8),
        "Index": (0, 0, 0),
        "Spacing": (1, 1, 1),
        "Origin": (0, 0, 0),
        "Direction": np.eye(3).ravel(),
        "UseDirectionCosines": "true",
        "ResampleInterpolator": "FinalBSplineInterpolator",
        "FinalBSplineInterpolationOrder": 1,
        "Resampler": "DefaultResampler",
        "DefaultPixelValue": 0,
        "ResultImagePixelType": "float",
    } | entries
    lines = (
        f'({key} "{value}")'
        if isinstance(value, str)
        else f"({key} {' '.join(map(str, np.ravel(value)))})"
        for key, value in entries.items()
    )
    path.write_text("\n".join(lines) + "\n")
    return path


def spline_entries(size, spacing, origin, direction=None):
    return {
        "GridSize": size,
        "GridIndex": (0, 0, 0),
        "GridSpacing": spacing,
        "GridOrigin": origin,
        "GridDirection": np.eye(3) if direction is None else direction,
    }


def transformix(image, files):
    """An ITK image through a chain of files, the initial transform first."""
    import itk

    parameters = itk.ParameterObject.New()
    parameters.ReadParameterFiles([str(file) for file in files])
    for number in range(len(files)):
        parameters.SetParameter(number, "InitialTransformParameterFileName", "NoInitialTransform")
    return itk.array_from_image(itk.transformix_filter(image, parameters, log_to_console=False))
