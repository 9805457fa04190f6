"""Where a volume is published, and how the viewer shows it."""

from typing import Any

from teravox import urls
from teravox.frozen import Frozen
from teravox.summary import Layer, Summary, View
from teravox.volumes.layout import VolumeMetadata

_RGB_SHADER = (
    "void main() {\n  emitRGB(vec3(toNormalized(getDataValue(0)), toNormalized(getDataValue(1)),"
    " toNormalized(getDataValue(2))));\n}"
)


class PublishTarget(Frozen):
    path: str
    """Under `public/`."""
    view: str | None = None
    """The view that shows it as a layer. If that has the name of `path`, this volume sets it up."""
    labels: bool = False
    options: dict[str, Any] = {}
    """Further keys of the layer's state."""
    extra_info: dict[str, Any] = {}
    """Further keys of `info`."""

    def summary(self, description: VolumeMetadata, channels: int) -> Summary:
        if self.view is None:
            return Summary()
        display: dict[str, Any] = {}
        if channels == 3:
            display = {"shader": _RGB_SHADER}
        elif not self.labels:
            display = {"shaderControls": {"normalized": {"range": list(description.window)}}}
        layer = Layer(
            view=self.view,
            name=urls.name(self.path),
            type="segmentation" if self.labels else "image",
            path=self.path,
            options=display | self.options,
        )
        if self.view != self.path:
            return Summary(layers=(layer,))
        grid = description.grid
        return Summary(
            result={self.path: description.result() | {"path": f"public/{self.path}"}},
            views=(View(name=self.view, voxel_size_um=grid.voxel_size_um, size=grid.size),),
            layers=(layer,),
        )
