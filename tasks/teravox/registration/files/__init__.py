"""Readers and writers of atlases, landmarks and registration results, by URL."""

from teravox.registration.files.atlases import (
    describe_atlas,
    describe_atlas_image,
    read_annotation,
    read_ontology,
    read_template,
)
from teravox.registration.files.published import find_region

__all__ = [
    "describe_atlas",
    "describe_atlas_image",
    "find_region",
    "read_annotation",
    "read_ontology",
    "read_template",
]
