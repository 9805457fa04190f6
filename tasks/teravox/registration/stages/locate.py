"""Finding the brain and its pose, on which every fit builds."""

import numpy as np

from teravox import rates, storage
from teravox.arrays import Float64
from teravox.atlas.planned import PlannedAtlas
from teravox.checks import Check
from teravox.frozen import Frozen, Versioned
from teravox.registration.checks import HINTS
from teravox.registration.files.images import mask_image, sample_image, template_and_brain
from teravox.registration.pair import ImagePair, PoseHints, locate, tissue_mask, unit_mm_of
from teravox.registration.pose import nearest_rotation, scale_of
from teravox.stage import Estimate, Stage
from teravox.summary import Section, Summary
from teravox.volumes import PlannedVolume
from teravox.volumes.files import VolumeFile, open_volume
from teravox.volumes.images import Image
from teravox.volumes.orientation import axes_of, nearest_orientation
from teravox.volumes.planned import Xyz
from teravox.warping.transforms import Affine, Transform

Matrix = tuple[Xyz, Xyz, Xyz]

SECTION = "Registration"
_SAMPLE_VOXELS = 2**23
_SEARCH_BYTES = 220 * 10**6


class Alignment(Frozen):
    """An affine map from the atlas to the sample."""

    matrix: Matrix
    offset_mm: Xyz

    @staticmethod
    def of(affine: Affine) -> "Alignment":
        return Alignment(matrix=affine.matrix.tolist(), offset_mm=affine.offset.tolist())

    @property
    def affine(self) -> Affine:
        return Affine(np.array(self.matrix), np.array(self.offset_mm))


class PoseRecord(Versioned):
    alignment: Alignment
    unit_mm: float
    overlap: float
    lead: float | None
    doubts: tuple[str, ...]
    tissue_voxel_mm: Xyz
    tissue_origin_mm: Xyz

    def check(self) -> Check:
        if not self.doubts:
            finding = "The outlines agree before any fit, and no other pose rivals this one."
            return Check.at_most("pose", 0, 0, "doubts", finding, "")
        finding = f"The brain's pose is doubtful: {', and '.join(self.doubts)}."
        advice = f"Look at the outlines in the report. If they are wrong, {HINTS}."
        return Check.at_most("pose", len(self.doubts), 0, "doubts", finding, advice)


class LocatedBrain(Frozen):
    """What later stages need of `Locate`."""

    folder: str
    volume: PlannedVolume
    atlas: PlannedAtlas

    def record(self) -> PoseRecord:
        return storage.read_model(f"{self.folder}/pose.json", PoseRecord)

    def start(self) -> Transform:
        return Transform((self.record().alignment.affine,))

    def tissue(self) -> Image:
        record, mask = self.record(), storage.read_npz(f"{self.folder}/tissue.npz")["mask"]
        return Image(mask, np.array(record.tissue_voxel_mm), np.array(record.tissue_origin_mm))

    def pair(
        self, voxel_size_um: float, max_voxels: int, box_mm: Float64 | None = None
    ) -> ImagePair:
        """Load the images for a fit, with the sample from `box_mm` or else around its brain."""
        record, tissue, voxel_mm = self.record(), self.tissue(), voxel_size_um / 1000
        own_mm = voxel_mm * scale_of(record.alignment.affine)
        box_mm = tissue.corners_mm if box_mm is None else box_mm
        sample = sample_image(self.volume.url, 0.9 * own_mm, max_voxels, box_mm)
        return ImagePair(*template_and_brain(self.atlas, voxel_mm), sample, tissue, record.unit_mm)


class Locate(Stage):
    kind = "registration.pose"

    volume: PlannedVolume
    atlas: PlannedAtlas
    mirrored: bool
    turn: Matrix | None = None
    start: Alignment | None = None
    mask: VolumeFile | None = None

    @property
    def located(self) -> LocatedBrain:
        return LocatedBrain(folder=self.folder, volume=self.volume, atlas=self.atlas)

    def estimate(self) -> Estimate:
        mask_bytes = 0
        if self.mask:
            mask_bytes = int(np.prod(self.mask.shape)) * (np.dtype(self.mask.dtype).itemsize + 2)
        return Estimate(
            memory_bytes=max(self.atlas.loading_bytes, mask_bytes, _SEARCH_BYTES),
            cpu_seconds=rates.LOCATE_TASK + rates.ATLAS_LOAD_VOXEL * self.atlas.grid.voxels,
            read_bytes=2 * _SAMPLE_VOXELS,
            reads=20,
            writes=2,
        )

    def run(self, index: int) -> None:
        voxel_mm = self.atlas.expected_unit_um / 1000
        template, brain = template_and_brain(self.atlas, voxel_mm)
        sample = sample_image(self.volume.url, 0.8 * voxel_mm, _SAMPLE_VOXELS)
        mask = None
        if self.mask:
            grid = open_volume(self.volume.url).grid
            mask = mask_image(self.mask.url, grid).binned(0.7 * voxel_mm)
        turn = None if self.turn is None else np.array(self.turn)
        hints = PoseHints(self.mirrored, turn, self.start.affine if self.start else None, mask)
        found, unit_mm = locate(template, brain, sample, hints), unit_mm_of(brain)
        tissue = tissue_mask(sample, found.pose, unit_mm, mask)
        record = PoseRecord(
            alignment=Alignment.of(found.pose.affine),
            unit_mm=unit_mm,
            overlap=found.pose.overlap,
            lead=found.lead,
            doubts=found.doubts(),
            tissue_voxel_mm=tissue.voxel_mm.tolist(),
            tissue_origin_mm=tissue.origin_mm.tolist(),
        )
        storage.write_npz(f"{self.folder}/tissue.npz", mask=tissue.data)
        storage.write_model(f"{self.folder}/pose.json", record)

    def finish(self) -> Summary:
        record = self.located.record()
        affine, known = record.alignment.affine, self.atlas.grid.stated_orientation
        rotation = nearest_rotation(affine.matrix)
        orientation = nearest_orientation(axes_of(known) @ rotation.T) if known else None
        mirrored = bool(np.linalg.det(affine.matrix) < 0)
        pose = {
            "orientation": orientation,
            "mirrored": mirrored,
            "scale": round(scale_of(affine), 4),
            "outline_overlap": round(record.overlap, 3),
            "lead": record.lead and round(record.lead, 2),
            "doubtful": bool(record.doubts),
        }
        lies = f"lies nearest the orientation {orientation}, and " if orientation else ""
        parts = (
            f"The brain {lies}is {pose['scale']:.2f} times as long as the atlas's. Before any "
            f"fit, their outlines overlap by {record.overlap:.2f} (Dice).",
            f"The sample's axes were taken to have {'the other' if mirrored else 'the same'} "
            f"handedness {'from' if mirrored else 'as'} the atlas's. A brain's mirror image "
            "registers equally well, so left and right rest on the stated orientation and, for a "
            "scan, on its sense of rotation.",
        )
        check = record.check()  # `Measure` returns it, with the outlines as evidence.
        warnings = (f"{check.finding} {check.advice}",) if check.failed else ()
        section = Section(title=SECTION, parts=parts)
        return section.summary({"registration": {"pose": pose}}, warnings)
