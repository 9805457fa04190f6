"""Real Neuroglancer in Chromium."""

import threading
from contextlib import ExitStack, contextmanager

from teravox.reporting.report import links
from teravox.reporting.stages import read_outcome
from teravox_orchestrator.commands.results.file_server import (
    LOOPBACK,
    folder_app,
    listen,
    server_of,
)

_LOADED = """() => window.viewer?.isReady() && viewer.layerManager.managedLayers.length > 0 &&
  viewer.layerManager.managedLayers.every(({layer, visible}) => !visible || (
    layer?.renderLayers.length > 0 && layer.renderLayers.every(({layerChunkProgressInfo: p}) =>
      p.numVisibleChunksAvailable >= p.numVisibleChunksNeeded))) &&
  viewer.layerManager.managedLayers.some(({layer}) => layer?.renderLayers.some(
    (one) => one.layerChunkProgressInfo.numVisibleChunksAvailable > 0))"""

_VALUE = """([name, position]) => {
  const {layer} = viewer.layerManager.getLayerByName(name);
  for (const drawn of layer.renderLayers) {
    const value = drawn.getValueAt(Float32Array.from(position ?? viewer.position.value));
    if (value !== undefined && value !== null)
      return typeof value === "object" ? Array.from(value, Number) : Number(value);
  }
  return null;
}"""


@contextmanager
def serving_app(app):
    """The app's address on loopback."""
    with listen(LOOPBACK, 0) as listener:
        address = f"http://{LOOPBACK}:{listener.getsockname()[1]}"
        server = server_of(app)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()


def serving(folder):
    """The address of a folder, served as `teravox view` serves it."""
    return serving_app(folder_app(str(folder)))


def wait_until_drawn(page):
    for _ in range(2):  # chunks for a new position are asked for a frame later
        page.wait_for_timeout(300)
        page.wait_for_function(_LOADED, timeout=180_000, polling=200)


def open_view(page, output, view):
    """Open a view of a finished local job, which is served until the page closes."""
    stack = ExitStack()
    address = stack.enter_context(serving(f"{output}/public"))
    page.on("close", lambda _: stack.close())
    page.goto(links(read_outcome(str(output)).summary, address)[view])
    wait_until_drawn(page)
    return address


def value_at(page, layer, position=None):
    """What a layer holds at a position (x, y, z in the view's voxels), by default the view's."""
    return page.evaluate(_VALUE, [layer, position])


def go_to(page, position):
    page.evaluate("(at) => { viewer.position.value = Float32Array.from(at); }", list(position))
    wait_until_drawn(page)
