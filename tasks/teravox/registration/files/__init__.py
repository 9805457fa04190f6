"""Readers and writers of atlases, landmarks and registration results, by URL."""

from teravox.atlas.files import (
    describe_atlas,
    describe_atlas_image,
    find_region,
    read_annotation,
    read_ontology,
    read_template,
)

__all__ = [
    "describe_atlas",
    "describe_atlas_image",
    "find_region",
    "read_annotation",
    "read_ontology",
    "read_template",
]
