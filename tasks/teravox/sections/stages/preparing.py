"""The two stages that read the user's large files: the atlas, and the images."""

import math

from teravox import rates, storage
from teravox.atlas.planned import AtlasImage, PlannedAtlas
from teravox.frozen import Frozen
from teravox.sections.targets import TargetAtlas
from teravox.stage import Estimate, Stage


class StoredAtlas(Frozen):
    """The folder that `PrepareAtlas` wrote, and the memory that loading it takes."""

    folder: str
    label_bytes: int
    template_bytes: int

    @property
    def loaded_bytes(self) -> int:
        """The peak while loading, when decompression holds the largest volume twice."""
        return self.label_bytes + self.template_bytes + max(self.label_bytes, self.template_bytes)


class PrepareAtlas(Stage):
    kind = "sections.prepare_atlas"

    atlas: PlannedAtlas
    modalities: dict[str, AtlasImage]
    fingerprint: str
    target: TargetAtlas

    def _voxels(self) -> tuple[int, list[int]]:
        labels = math.prod(self.atlas.annotation.shape) if self.atlas.annotation else 0
        images = [self.atlas.template, *self.modalities.values()]
        return labels, [math.prod(image.shape) for image in images if image]

    @property
    def stored(self) -> StoredAtlas:
        from teravox.sections.files.atlases import MAX_VOXELS

        labels, templates = self._voxels()
        return StoredAtlas(
            folder=self.folder,
            label_bytes=2 * min(labels, MAX_VOXELS),
            template_bytes=sum(min(voxels, MAX_VOXELS) for voxels in templates),
        )

    def estimate(self) -> Estimate:
        labels, templates = self._voxels()
        voxels = labels + sum(templates)
        return Estimate(
            memory_bytes=9 * max([labels, *templates]),
            cpu_seconds=voxels * rates.REFERENCE_VOXEL,
            read_bytes=voxels // 2,
            written_bytes=voxels // 4,
            reads=2 + len(templates),
            writes=2 + len(templates),
        )

    def run(self, index: int) -> None:
        from teravox.sections.files.atlases import store_atlas

        store_atlas(self.folder, self.atlas, self.modalities, self.target)


class SectionImage(Frozen):
    url: str
    number: int
    size: tuple[int, int]


class PreviewImages(Stage):
    """Downsamples each image, of any size, to a preview and to the input of anchoring."""

    kind = "sections.preview_images"

    images: tuple[SectionImage, ...]
    fingerprint: str

    def estimate(self) -> Estimate:
        pixels = sum(math.prod(image.size) for image in self.images)
        count = len(self.images)
        return Estimate(
            tasks=count,
            memory_bytes=250 * 10**6,
            cpu_seconds=rates.SECTION_IMAGE * count + rates.SECTION_IMAGE_PIXEL * pixels,
            read_bytes=pixels // 2,
            written_bytes=600_000 * count,
            reads=count,
            writes=2 * count,
        )

    def run(self, index: int) -> None:
        from teravox.sections.automatic.tissue import WORKING_PX
        from teravox.sections.files.images import jpeg, read_preview, resize_longest

        image = self.images[index]
        picture = read_preview(image.url)
        storage.write_npz(
            f"{self.folder}/{image.number}.npz", rgb=resize_longest(picture, WORKING_PX)
        )
        storage.write(f"{self.folder}/{image.number}.jpg", jpeg(picture))
