"""The regions of the simulated brain: their names, their tree and how each of them looks."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32


@dataclass(frozen=True)
class SimulatedRegion:
    acronym: str
    name: str
    parent: str | None
    colour: str
    attenuation: float = 0.0
    """Of the tissue between the cells, in 1/mm."""
    template: float = 0.0
    """Brightness in the atlas, whose contrast is that of another kind of microscope."""
    cells: float = 0.0
    """Density, where 1 is tightly packed."""


REGIONS = (
    SimulatedRegion("root", "Brain", None, "FFFFFF"),
    SimulatedRegion("CH", "Cerebrum", "root", "B4E8D0"),
    SimulatedRegion("CTX", "Cortex", "CH", "5BC98C"),
    SimulatedRegion("CTX1", "Cortex, layer 1", "CTX", "A5E6B8", 0.150, 150, 0.02),
    SimulatedRegion("CTX2/3", "Cortex, layers 2 and 3", "CTX", "6FD39A", 0.172, 165, 0.34),
    SimulatedRegion("CTX4", "Cortex, layer 4", "CTX", "3FBA82", 0.190, 215, 0.55),
    SimulatedRegion("CTX5", "Cortex, layer 5", "CTX", "2A9D74", 0.162, 160, 0.16),
    SimulatedRegion("CTX6", "Cortex, layer 6", "CTX", "1F7F66", 0.176, 130, 0.32),
    SimulatedRegion("OLF", "Olfactory areas", "CH", "8FD0C8"),
    SimulatedRegion("PIR", "Piriform cortex", "OLF", "74C2BC", 0.160, 140, 0.14),
    SimulatedRegion("PIR2", "Piriform cortex, layer 2", "OLF", "3E9C9C", 0.225, 105, 0.90),
    SimulatedRegion("OB", "Olfactory bulb", "OLF", "9AD8D6", 0.160, 190, 0.10),
    SimulatedRegion("OBmi", "Olfactory bulb, mitral layer", "OB", "5FB7BD", 0.225, 130, 0.80),
    SimulatedRegion("OBgr", "Olfactory bulb, granule layer", "OB", "3A93A3", 0.200, 100, 0.70),
    SimulatedRegion("HIP", "Hippocampus", "CH", "B5D95A", 0.158, 185, 0.04),
    SimulatedRegion("CA", "Ammon's horn, pyramidal layer", "HIP", "88B83A", 0.240, 110, 1.00),
    SimulatedRegion("DG", "Dentate gyrus, granule layer", "HIP", "5E9428", 0.265, 85, 1.00),
    SimulatedRegion("STR", "Striatum", "CH", "8CC4F0", 0.174, 175, 0.26),
    SimulatedRegion("SEP", "Septum", "CH", "6FA2DE", 0.160, 135, 0.18),
    SimulatedRegion("AMY", "Amygdala", "CH", "A9A8E8", 0.170, 155, 0.24),
    SimulatedRegion("BS", "Brain stem", "root", "F59AA8"),
    SimulatedRegion("TH", "Thalamus", "BS", "F5838F", 0.186, 200, 0.20),
    SimulatedRegion("GEN", "Geniculate nuclei", "TH", "E8677E", 0.204, 235, 0.36),
    SimulatedRegion("HY", "Hypothalamus", "BS", "E05A4E", 0.160, 120, 0.24),
    SimulatedRegion("MB", "Midbrain", "BS", "E58AE0", 0.176, 145, 0.16),
    SimulatedRegion("HB", "Hindbrain", "BS", "F7A97F", 0.182, 115, 0.10),
    SimulatedRegion("CB", "Cerebellum", "root", "F2E37A"),
    SimulatedRegion("CBmo", "Cerebellum, molecular layer", "CB", "F7EE9C", 0.160, 205, 0.04),
    SimulatedRegion("CBgr", "Cerebellum, granular layer", "CB", "E3C544", 0.245, 125, 1.00),
    SimulatedRegion("tracts", "Fibre tracts", "root", "D0D0D0"),
    SimulatedRegion("cc", "Corpus callosum", "tracts", "E4E4E4", 0.222, 70, 0.03),
    SimulatedRegion("int", "Internal capsule", "tracts", "C8C8C8", 0.226, 65, 0.03),
    SimulatedRegion("ac", "Anterior commissure", "tracts", "BDBDBD", 0.230, 60, 0.03),
    SimulatedRegion("fx", "Fornix", "tracts", "B2B2B2", 0.230, 60, 0.03),
    SimulatedRegion("arb", "Arbor vitae", "tracts", "DADADA", 0.190, 70, 0.03),
    SimulatedRegion("VS", "Ventricles", "root", "8E9BB0"),
    SimulatedRegion("VL", "Lateral ventricle", "VS", "8E9BB0", 0.085, 25),
    SimulatedRegion("V3", "Third ventricle and aqueduct", "VS", "7C8AA2", 0.085, 25),
    SimulatedRegion("V4", "Fourth ventricle", "VS", "6B7A94", 0.085, 25),
)
NUMBERS = {region.acronym: number for number, region in enumerate(REGIONS, start=1)}
"""A region's label and id. 0 is outside the brain."""


def contrast(
    labels: NDArray[np.uint8], kind: Literal["attenuation", "template", "cells"]
) -> Float32:
    return np.array([0, *(getattr(region, kind) for region in REGIONS)], np.float32)[labels]


def ontology() -> dict[str, Any]:
    """Build the tree of regions as an Allen Institute structure graph."""

    def branch(region: SimulatedRegion) -> dict[str, Any]:
        return {
            "id": NUMBERS[region.acronym],
            "acronym": region.acronym,
            "name": region.name,
            "color_hex_triplet": region.colour,
            "parent_structure_id": NUMBERS[region.parent] if region.parent else None,
            "children": [branch(child) for child in REGIONS if child.parent == region.acronym],
        }

    return {"msg": [branch(REGIONS[0])]}
