"""Job files, and the small files that they name."""

import json

import nrrd
import numpy as np

from teravox.registration.stages.fit import TransformStage
from teravox.warping.files import load_transform
from teravox_orchestrator import api
from tests.support.jobs import stored_stages


def write_nrrd(path, data, voxel_um):
    header = {"spacings": np.broadcast_to(voxel_um, 3), "units": ["um"] * 3, "encoding": "raw"}
    nrrd.write(str(path), data, header, index_order="C")
    return path


def write_job(folder, **tables):
    """Paths may be values, and a dictionary within a table becomes an inline table."""

    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(toml, value)) + "]"
        return json.dumps(value, default=str)

    lines = [f"{name} = {toml(table)}" for name, table in {"output": "out", **tables}.items()]
    (folder / "job.toml").write_text("\n".join(lines))
    return folder / "job.toml"


def plan(job, memory_bytes=2 * 10**9):
    return api.plan(job, memory_bytes)


def transform_of(job):
    stages = stored_stages(str(job.parent / "out"))
    return load_transform([s for s in stages if isinstance(s, TransformStage)][-1].transform_url)


def write_pairs(path, atlas_mm, sample_mm):
    header = ",".join(f"{side}_{axis}" for side in ("atlas", "sample") for axis in "xyz")
    np.savetxt(path, np.hstack([atlas_mm, sample_mm]), delimiter=",", header=header, comments="")
    return path


def write_elastix(path, size, voxel_mm, **entries):
    entries = {"Size": size, "Spacing": [voxel_mm] * 3, **entries}
    words = {key: " ".join(map(json.dumps, np.ravel(v).tolist())) for key, v in entries.items()}
    path.write_text("\n".join(f"({key} {value})" for key, value in words.items()))
    return path


def write_affine(path, size, voxel_mm, matrix, offset_mm=(0, 0, 0)):
    return write_elastix(
        path,
        size,
        voxel_mm,
        Transform="AffineTransform",
        TransformParameters=[*np.ravel(matrix), *offset_mm],
        CenterOfRotationPoint=[0, 0, 0],
    )


def allen_files(real_data):
    folder = real_data / "atlas" / "allen_ccfv3"
    return {
        "template": folder / "average_template_100.nrrd",
        "annotation": folder / "annotation_100.nrrd",
        "ontology": folder / "structure_graph_1.json",
    }


def read_nrrd(path):
    return nrrd.read(str(path), index_order="C")[0]
