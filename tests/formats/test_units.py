import pytest

from teravox.formats import units
from teravox.formats.tiff import ome_size_um

LENGTHS = [
    ("nm nanometer nanometres", 1e-6, 1e-3),
    (r"um µm μm \u00B5m micron Microns micrometer micrometre", 1e-3, 1.0),
    ("mm MM millimeters millimetre", 1.0, 1e3),
    ("cm centimeter centimetre", 10.0, 1e4),
    ("m meter metres", 1e3, 1e6),
]


@pytest.mark.parametrize(("spellings", "mm", "um"), LENGTHS)
def test_every_spelling_of_a_length_has_its_exact_size(spellings, mm, um):
    for spelling in spellings.split():
        assert (units.millimetres(f" {spelling} "), units.micrometres(spelling)) == (mm, um)


@pytest.mark.parametrize("word", [None, "", "pixel", "keV"])
def test_other_words_are_no_length(word):
    assert units.micrometres(word) is None


@pytest.mark.parametrize(
    ("attributes", "size_um"),
    [
        ('PhysicalSizeX="0.5"', 0.5),
        ('PhysicalSizeX="0,5" PhysicalSizeXUnit="&#181;m"', 0.5),
        ('PhysicalSizeX="2e-4" PhysicalSizeXUnit="cm"', 2.0),
        ('PhysicalSizeX="1" PhysicalSizeXUnit="pixel"', 0),
        ('PhysicalSizeY="1"', 0),
    ],
)
def test_the_pixel_size_of_ome_xml_is_in_micrometres(attributes, size_um):
    assert ome_size_um(f"<Pixels {attributes}>", "X") == size_um
