// A registered volume, cut in the section's plane and bent by its markers.

import { Picture } from "./overlay.js";

const PAUSE_MS = 200;

async function fetchPixels(address, signal) {
  const response = await fetch(address, { signal });
  if (!response.ok) throw new Error((await response.json().catch(() => null))?.detail ?? "The volume could not be read.");
  const bitmap = await createImageBitmap(await response.blob());
  const { width, height } = bitmap;
  const context = new OffscreenCanvas(width, height).getContext("2d");
  context.drawImage(bitmap, 0, 0);
  return { pixels: new Uint32Array(context.getImageData(0, 0, width, height).data.buffer), width, height };
}

export function addVirtualSection(workspace, stage) {
  const choice = document.getElementById("beside");
  const notice = document.getElementById("virtual-notice");
  let wanted, flat, timer, request;

  function show() {
    const bent = flat && workspace.warp.bend(flat);
    stage.virtual = bent && new Picture().paint(bent.width, bent.height, (out) => out.set(bent.pixels));
    stage.redraw();
  }

  async function load(signal) {
    try {
      flat = await fetchPixels(wanted, signal);
      notice.textContent = `${choice.selectedOptions[0].dataset.name}, in the same plane`;
      show();
    } catch (error) {
      if (!signal.aborted) notice.textContent = error.message;
    }
  }

  function follow() {
    stage.beside.parentElement.hidden = !choice.value;
    if (!choice.value) return;
    const query = new URLSearchParams({ anchoring: workspace.pose.anchoring });
    const address = `/api/series/${workspace.series.id}/volumes/${choice.value}/section?${query}`;
    if (address !== wanted) {
      [wanted, flat] = [address, null];
      notice.textContent = "Cutting the volume…";
      request?.abort();
      request = new AbortController();
      clearTimeout(timer);
      timer = setTimeout(load, PAUSE_MS, request.signal);
    }
    show();
  }

  choice.addEventListener("change", follow);
  workspace.addEventListener("pose", follow);
}
