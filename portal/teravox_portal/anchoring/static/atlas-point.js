// One point of the atlas: its region, the volumes that show it, and the sections nearest to it.

import { api } from "/static/js/api.js";
import { h, toast } from "/static/js/dom.js";

const element = (id) => document.getElementById(id);
const distance = (um) => (um < 1000 ? `${Math.round(um)} µm` : `${(um / 1000).toFixed(2)} mm`);

/** The line under the section, for a voxel or for none. */
export function showPointer(atlas, voxel) {
  const region = voxel && atlas.regionAt(voxel);
  element("swatch").hidden = !region;
  if (region) element("swatch").style.background = `rgb(${region.colour})`;
  element("region").textContent = region ? region.name + (region.acronym && ` (${region.acronym})`) : "";
  element("coordinates").textContent = voxel ? `voxel ${voxel.map((n) => n.toFixed(1)).join(", ")} · ${atlas.physical(voxel)}` : "";
}

function list({ volumes, nearest }, ownSeries) {
  const open = ({ name, link }) => h("a", { class: "button small", href: link, target: "_blank" }, `Open in ${name} ↗`);
  const none = h("p", { class: "small muted" }, "No volume in the catalogue is registered to this atlas.");
  element("spot-volumes").replaceChildren(...(volumes.length ? volumes.map(open) : [none]));
  const rows = nearest.map((one) =>
    h(
      "li",
      { class: one.status },
      h("span", { class: "swatch", title: one.status }),
      h("a", { href: one.link }, one.name),
      one.series_id !== ownSeries && h("span", { class: "muted" }, one.series),
      h("span", { class: "push" }, distance(one.distance_um)),
    ),
  );
  element("nearest").replaceChildren(...rows);
}

/** Returns the function that shows a voxel in the panel. */
export function addAtlasPoint(workspace, atlas, stage) {
  const form = element("point");
  let latest;

  async function inspect(voxel) {
    const [x, y, z] = (latest = voxel);
    stage.spot = null;
    stage.redraw();
    [form.x.value, form.y.value, form.z.value] = voxel.map((n) => n.toFixed(1));
    element("spot-region").replaceChildren(
      h("strong", {}, atlas.regionAt(voxel)?.name ?? "No region"),
      h("br"),
      h("span", { class: "muted" }, atlas.physical(voxel)),
    );
    const query = new URLSearchParams({ x, y, z, anchoring: workspace.pose.anchoring });
    const spot = await api("GET", `/api/series/${workspace.series.id}/spot?${query}`).catch((error) => toast(error.message));
    if (spot && latest === voxel) list(spot, workspace.series.id);
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    inspect([form.x, form.y, form.z].map((input) => input.valueAsNumber));
  });
  return inspect;
}
