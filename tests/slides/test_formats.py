import numpy as np
import openslide
import pytest
import tifffile
from PIL import Image

from teravox.errors import InputError
from teravox.slides.files.sources import open_slide
from teravox.slides.files.writing import PyramidWriter
from tests.slides.support import mean_error, ramps, tier_pixels

RGB = ramps(700, 530)
GREY = RGB[..., 2]
APERIO = "Aperio Image Library v12\n700x530 (240x240) JPEG/RGB Q=90|AppMag = 20|MPP = 0.4990"


def converted(path):
    folder = path.parent / "tiles"
    with open_slide(str(path)) as source:
        PyramidWriter(str(folder), 95, deep_zoom=False).convert(source)
    return tier_pixels(folder), source


def tiff(pixels=RGB, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def pillow(mode="RGB", **options):
    return lambda path: Image.fromarray(RGB).convert(mode).save(path, **options)


def aperio(path):
    """With a label in pure magenta, which the scan does not hold."""
    with tifffile.TiffWriter(path) as file:
        file.write(RGB, tile=(240, 240), compression="jpeg", description=APERIO, metadata=None)
        file.write(RGB[::8, ::8], description=APERIO, metadata=None)
        label = np.full((900, 900, 3), (255, 0, 255), np.uint8)
        text = "Aperio Image Library v12\nlabel 900x900"
        file.write(label, description=text, subfiletype=1, compression="lzw", metadata=None)


PLANES = {"photometric": "rgb", "planarconfig": "separate"}
TWELVE_BITS = (RGB * (4095 / 255)).astype(np.uint16)
COLOUR = {
    "a.png": pillow(),
    "a [2].PNG": pillow("RGBA"),
    "a.jpg": pillow(quality=95),
    "cmyk.tif": pillow("CMYK"),
    "strips.tif": tiff(compression="lzw", rowsperstrip=37),
    "big.tif": tiff(bigtiff=True, tile=(512, 512), compression="jpeg"),
    "planes.tif": tiff(RGB.transpose(2, 0, 1), **PLANES),
    "twelve.tif": tiff(TWELVE_BITS),
    "jpeg2000.tif": tiff(tile=(240, 240), compression="jpeg2000"),
    "zstd.tif": tiff(TWELVE_BITS.transpose(2, 0, 1), compression="zstd", rowsperstrip=50, **PLANES),
    "a.svs": aperio,
    "lzw.svs": tiff(tile=(240, 240), compression="lzw", description=APERIO, metadata=None),
}


@pytest.mark.parametrize("name", COLOUR)
def test_every_format_gives_the_same_picture(tmp_path, name):
    COLOUR[name](tmp_path / name)
    # CMYK goes through a printer's profile, which has fewer colours.
    assert mean_error(converted(tmp_path / name)[0], RGB) < (30 if "cmyk" in name else 2)


def test_grey_floats_are_stretched_and_say_so(tmp_path):
    values = GREY.astype(np.float32) / 100 - 7
    values[0, 0] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", values)
    found, source = converted(tmp_path / "a.tif")
    assert mean_error(found[..., 0], (GREY - GREY.min()) * (255 / np.ptp(GREY))) < 2
    assert "more than 8 bits" in source.notes[0]


def test_what_is_clear_becomes_white(tmp_path):
    alpha = np.zeros_like(GREY)
    alpha[:, :256] = 255
    Image.fromarray(np.dstack([GREY, alpha])).save(tmp_path / "a.png")
    found, _ = converted(tmp_path / "a.png")
    assert mean_error(found[:, :256, 0], GREY[:, :256]) < 1
    assert found[:, 256:].min() == 255


def test_a_stack_says_that_only_its_first_plane_is_shown(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.stack([GREY, 255 - GREY]), imagej=True)
    found, source = converted(tmp_path / "a.tif")
    assert mean_error(found[..., 0], GREY) < 1
    assert "only the first" in source.notes[0]


@pytest.mark.parametrize(
    ("name", "write", "pixel_size_um"),
    [
        ("a.svs", aperio, 0.499),
        ("a.tif", tiff(resolution=(20_000, 20_000), resolutionunit="centimeter"), 0.5),
        ("a.tif", tiff(imagej=True, resolution=(4, 4), metadata={"unit": "micron"}), 0.25),
        ("a.ome.tif", tiff(metadata={"PhysicalSizeX": 650, "PhysicalSizeXUnit": "nm"}), 0.65),
        ("a.tif", tiff(tile=(256, 256), compression="jpeg", resolution=(50_800, 50_800)), 0.5),
        ("a.jpg", pillow(dpi=(2540, 2540)), 10),
        ("a.jpg", pillow(dpi=(300, 300)), None),
        ("a.tif", tiff(), None),
    ],
)
def test_the_pixel_size_is_read_but_never_guessed(tmp_path, name, write, pixel_size_um):
    write(tmp_path / name)
    with open_slide(str(tmp_path / name)) as source:
        assert source.pixel_size_um == pytest.approx(pixel_size_um)


def test_an_aperio_label_is_never_published(tmp_path):
    aperio(tmp_path / "a.svs")
    assert "label" in openslide.OpenSlide(tmp_path / "a.svs").associated_images
    converted(tmp_path / "a.svs")
    for path in (tmp_path / "tiles").rglob("*.jp*g"):
        assert (np.abs(np.asarray(Image.open(path)) - [255, 0, 255]).sum(axis=2) > 60).all()
        assert b"Aperio" not in path.read_bytes()


@pytest.mark.parametrize("share", [0, 0.01, 0.6, 0.97])
@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "strips.tif", "cmyk.tif", "jpeg2000.tif", "a.svs"]
)
def test_a_file_that_is_cut_off_is_refused_by_name(tmp_path, name, share):
    COLOUR[name](path := tmp_path / name)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=f"{name}(: the file)? is cut off"):
        converted(path)


@pytest.mark.real_data
@pytest.mark.parametrize("kind", ["aperio_cmu1", "aperio_tcga", "hamamatsu"])
def test_real_slides_read_as_in_openslide_and_not_at_all_when_cut_off(tmp_path, real_data, kind):
    (path,) = (one for one in real_data.glob(f"slides/{kind}*/*") if one.suffix != ".txt")
    expected = openslide.OpenSlide(path).read_region((900, 1000), 0, (500, 300)).convert("RGB")
    with open_slide(str(path)) as source:
        assert np.array_equal(source.pixels(900, 1000, 500, 300), expected)
    for share in (0.3, 0.7, 0.95):
        (cut := tmp_path / path.name).write_bytes(
            path.read_bytes()[: int(share * path.stat().st_size)]
        )
        with pytest.raises(InputError, match="is cut off"):
            converted(cut)
