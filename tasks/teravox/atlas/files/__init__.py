"""Readers of atlases, by URL."""

from teravox.atlas.files.atlases import (
    describe_atlas,
    describe_atlas_image,
    read_annotation,
    read_ontology,
    read_template,
)
from teravox.atlas.files.published import find_region

__all__ = [
    "describe_atlas",
    "describe_atlas_image",
    "find_region",
    "read_annotation",
    "read_ontology",
    "read_template",
]
