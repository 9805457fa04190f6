"""Small atlases, series and jobs for the tests of serial sections."""

import json
import struct

import nrrd
import numpy as np

from teravox.sections.series import SectionSeries, SerialSection
from teravox.sections.targets import TargetAtlas

MOUSE_25 = "atlas/allen_ccfv3_25um_quicknii"
BLOCKS = TargetAtlas(name="custom", size=(40, 60, 30), voxel_size_um=(50, 50, 50))


def block_ids():
    """(z, y, x) in RAS order: ids 10 (left) and 20 (right) behind, and 30 in front."""
    ids = np.zeros((30, 60, 40), dtype=np.uint32)
    ids[5:25, :30, 5:20], ids[5:25, :30, 20:35], ids[5:25, 30:, 5:35] = 10, 20, 30
    return ids


def write_blocks(folder):
    """The atlas in PIR order, as Allen's is. Returns its table of the job file."""
    pir = block_ids().transpose(1, 0, 2)[::-1, ::-1]
    header = {"spacings": [50, 50, 50]}
    nrrd.write(str(folder / "annotation.nrrd"), pir, header)
    nrrd.write(str(folder / "template.nrrd"), (pir * 7).astype(np.uint16), header)
    rows = ["id,name,acronym,parent_structure_id,color_hex_triplet", "1,root,root,,FFFFFF"]
    rows += [
        "30,=Front,F,1,0000FF",
        "5,Back,B,1,777777",
        "10,Left,L,5,FF0000",
        "20,Right,R,5,00FF00",
    ]
    (folder / "ontology.csv").write_text("\n".join(rows))
    return {
        "template": "template.nrrd",
        "annotation": "annotation.nrrd",
        "ontology": "ontology.csv",
        "orientation": "PIR",
        "voxel_size_um": 50,
    }


def coronal(y):
    """The whole of `BLOCKS`, upright."""
    return (0.0, float(y), 30.0, 40.0, 0.0, 0.0, 0.0, 0.0, -30.0)


def series_of(anchors, size=(400, 300)):
    """From each number's anchor, or None."""
    return SectionSeries(
        sections=tuple(
            SerialSection(
                filename=f"b_s{n:03}.png", number=n, width=size[0], height=size[1], anchor=a
            )
            for n, a in anchors.items()
        )
    )


def write_job(folder, **tables):
    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f'"{key}" = {toml(one)}' for key, one in value.items()) + "}"
        return json.dumps(value, default=str)

    lines = ['output = "out"']
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {toml(value)}" for key, value in table.items())]
    (folder / "job.toml").write_text("\n".join(lines))
    return folder / "job.toml"


def ramp(x, y, z):
    """The value of a volume in which each voxel (RAS, from 0) tells where it is."""
    return 100 + 3 * x + 150 * y + 1000 * z


def decode_flat(data):
    """The palette rows in a `.flat` file, as (row, column)."""
    depth, width, height = struct.unpack_from(">Bii", data)
    return np.frombuffer(data, f">u{depth}", offset=9).reshape(height, width)
