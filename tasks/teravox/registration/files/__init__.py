"""Reading landmarks, alignments and images by URL. The atlas readers are importable here too."""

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
