"""One small scan, saved as each beamline would. No two of its pixels have the same value."""

from dataclasses import dataclass, field

import h5py
import numpy as np
import tifffile

from teravox.scans.files import TileReader, describe_scan
from teravox.scans.settings import ScanSettings


def frames(count, first=0, rows=10, columns=14):
    return (first + np.arange(count * rows * columns)).reshape(count, rows, columns).astype("u2")


@dataclass
class Raw:
    projections: np.ndarray = field(default_factory=lambda: frames(12, 1000))
    angles: np.ndarray = field(default_factory=lambda: np.arange(12) * 15.0)
    before: np.ndarray = field(default_factory=lambda: frames(3, 30_000))
    after: np.ndarray = field(default_factory=lambda: frames(3, 40_000))
    darks: np.ndarray = field(default_factory=lambda: frames(2))
    x_mm: float = 0.0
    z_mm: float = 0.0

    def keyed(self):
        """All frames in the order taken, their image keys and their angles."""
        parts = (self.darks, self.before, self.projections, self.after)
        keys = np.repeat([2, 1, 0, 1], [len(part) for part in parts])
        padding = len(self.darks) + len(self.before), len(self.after)
        return np.concatenate(parts), keys, np.pad(self.angles, padding, "edge")


def measured(group, path, value, unit):
    group.create_dataset(path, data=value).attrs["units"] = unit


def anatomix(folder, raw):
    folder.mkdir(parents=True)
    with h5py.File(folder / f"{folder.name}.nxs", "w") as file:
        file["flyscan_0003/scan_data/orca_image"] = raw.projections[:, ::-1]
        file["flyscan_0003/scan_data/tomo1Rz1"] = raw.angles
    for stem, data in (("pre_ref", raw.before), ("post_ref", raw.after), ("post_dark", raw.darks)):
        with h5py.File(folder / f"{stem}.nxs", "w") as file:
            file["dark_0" if "dark" in stem else "ref_0"] = data[:, ::-1]
    (folder / f"{folder.name}.par").write_text(
        "! PyHST\nIMAGE_PIXEL_SIZE_1 = 0.65 # horizontal, microns\nIMAGE_PIXEL_SIZE_2 = 0.65\n"
        f"#tomo1tx2 = 9 mm\n#tomo1tx = {raw.x_mm} mm\n#tomo1tz = {raw.z_mm} mm\n"
    )
    return folder


def dxchange(path, raw, **options):
    path = path.with_suffix(".h5")
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=raw.projections, **options)
        file["exchange/data_white"] = np.concatenate([raw.before, raw.after])
        file["process/acquisition/flat_fields/flat_field_mode"] = "Both"
        file["exchange/data_dark"] = raw.darks
        file["exchange/theta"] = raw.angles
        instrument = file.create_group("measurement/instrument")
        measured(instrument, "detection_system/objective/resolution", [0.65], "µm")
        measured(instrument, "sample_motor_stack/setup/x", [raw.x_mm], "mm")
        measured(instrument, "sample_motor_stack/setup/y", [raw.z_mm], "mm")
    return path


def nxtomo_entry(file, name, raw, data=None):
    everything, keys, angles = raw.keyed()
    entry = file.create_group(name)
    entry["instrument/detector/data"] = everything if data is None else data
    entry["instrument/detector/image_key"] = keys.astype(float)
    entry["sample/rotation_angle"] = angles
    measured(entry, "instrument/detector/x_pixel_size", 0.65e-6, "m")
    measured(entry, "instrument/detector/distance", 5.0, "cm")
    measured(entry, "instrument/beam/incident_energy", 38_000.0, "eV")
    measured(entry, "sample/x_translation", np.where(keys == 1, 9e3, raw.x_mm * 1e3), "um")
    measured(entry, "sample/y_translation", raw.z_mm, "mm")
    return entry


def nxtomo(path, raw, data=None):
    path = path.with_suffix(".nxs")
    with h5py.File(path, "w") as file:
        nxtomo_entry(file, "entry1/tomo_entry", raw, data)
    return path


def linked_nxtomo(folder, raw, **options):
    """As at Diamond: the frames lie in another file, named by the beamline's own path."""
    (folder / "camera").mkdir(parents=True)
    with h5py.File(folder / "camera" / "pco.hdf", "w") as file:
        file.create_dataset("real/data", data=raw.keyed()[0], **options)
        file["entry/data"] = h5py.SoftLink("/real/data")
    nxtomo(folder / "scan", raw, h5py.ExternalLink("/beamline/raw/camera/pco.hdf", "entry/data"))
    return folder


def virtual_nxtomo(folder, raw):
    """Two writers take the frames in turn."""
    folder.mkdir(parents=True)
    everything = raw.keyed()[0]
    layout = h5py.VirtualLayout(everything.shape, everything.dtype)
    for writer in range(2):
        with h5py.File(folder / f"writer{writer}.h5", "w") as file:
            file["data"] = everything[writer::2]
        shape = everything[writer::2].shape
        layout[writer::2] = h5py.VirtualSource(f"writer{writer}.h5", "data", shape)
    with h5py.File(nxtomo(folder / "scan", raw, h5py.SoftLink("/frames")), "r+") as file:
        file.create_virtual_dataset("frames", layout)
    return folder


def write_edf(path, images, order="<", more=""):
    name, dtype = ("FloatValue", "f4") if images.dtype == "f4" else ("UnsignedShort", "u2")
    blocks = []
    for image in images.reshape(-1, *images.shape[-2:]):
        header = (
            f"{{\nHeaderID = EH:000001:000000:000000 ;\n"
            f"ByteOrder = {'Low' if order == '<' else 'High'}ByteFirst ;\n"
            f"DataType = {name} ;\nDim_1 = {image.shape[1]} ;\nDim_2 = {image.shape[0]} ;\n"
            f"Size = {image.nbytes} ;\n{more}"
        )
        blocks += [f"{header:<1022}}}\n".encode(), image.astype(f"{order}{dtype}").tobytes()]
    path.write_bytes(b"".join(blocks))


def series(folder, raw, suffix=".tif", **options):
    """Numbered with no leading zeros, so that img_10 sorts before img_2 by its letters."""
    folder.mkdir(parents=True)
    write = write_edf if suffix.lower() == ".edf" else tifffile.imwrite
    named = {"img": raw.projections, "flat_before": raw.before, "flat_after": raw.after}
    for stem, images in (named | {"dark": raw.darks}).items():
        for number, image in enumerate(images):
            write(folder / f"{stem}_{number}{suffix}", image, **options)
    np.savetxt(folder / "angles.txt", raw.angles, "%.4f")
    return folder


def stacks(folder, raw, **options):
    folder.mkdir(parents=True)
    named = {"white_matter": raw.projections, "flats1": raw.before, "post_flats": raw.after}
    for stem, images in (named | {"darks": raw.darks}).items():
        tifffile.imwrite(folder / f"{stem}.tif", images, photometric="minisblack", **options)
    np.savetxt(folder / "theta.csv", np.radians(raw.angles))
    return folder


def describe(*files, **keys):
    keys = {key: str(value) if hasattr(value, "exists") else value for key, value in keys.items()}
    return describe_scan(ScanSettings(files=[str(file) for file in files], **keys))


def angles_deg(scan):
    with TileReader(scan.tiles[0]) as reader:
        return np.degrees(reader.angles_rad)


def assert_holds(tile, raw):
    """After a trip through JSON, as in a stage's fields."""
    tile = type(tile).model_validate_json(tile.model_dump_json())
    chosen = [7, 2, 3, 4, 2, len(raw.projections) - 1]
    with TileReader(tile) as reader:
        np.testing.assert_array_equal(reader.projections(), raw.projections)
        part = reader.projections(chosen, slice(1, 6))
        np.testing.assert_array_equal(part, raw.projections[chosen, 1:6])
        np.testing.assert_allclose(np.degrees(reader.angles_rad), raw.angles, atol=1e-4)
        assert [each.at_frame for each in tile.flats] == [0, len(raw.projections)]
        np.testing.assert_array_equal(reader.read(tile.flats[0].frames), raw.before)
        np.testing.assert_array_equal(reader.read(tile.flats[1].frames), raw.after)
        np.testing.assert_array_equal(reader.read(tile.darks), raw.darks)
