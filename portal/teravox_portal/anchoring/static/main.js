// The anchoring page. Its address holds the section, the tool and the display, so a reload keeps them.

import { api } from "/static/js/api.js";
import { h, toast } from "/static/js/dom.js";
import { addActions } from "./actions.js";
import { Atlas } from "./atlas.js";
import { addGestures } from "./gestures.js";
import { addLocators } from "./locators.js";
import { addPlaneControls } from "./plane-controls.js";
import { addAtlasPoint, showPointer } from "./atlas-point.js";
import { Stage } from "./stage.js";
import { addStrip } from "./strip.js";
import { addVirtualSection } from "./virtual.js";
import { Workspace } from "./workspace.js";

const element = (id) => document.getElementById(id);
const page = element("anchoring");
const inAddress = () => new URLSearchParams(location.hash.slice(1));

function keep(name, value) {
  const values = inAddress();
  values.set(name, value);
  history.replaceState(null, "", `#${values}`);
}

function addTools() {
  const buttons = [...element("tools").children];
  function use(button) {
    const { tool, hint } = button.dataset;
    for (const other of buttons) other.setAttribute("aria-pressed", other === button);
    page.dataset.using = tool;
    element("hint").textContent = hint;
    element("spot").hidden = tool !== "inspect";
    element("plane").hidden = tool === "inspect";
    keep("tool", tool);
  }
  for (const button of buttons) button.addEventListener("click", () => use(button));
  use(buttons.find((button) => button.dataset.tool === inAddress().get("tool")) ?? buttons[0]);
}

async function addDisplayControls(atlas, stage) {
  const modalities = [atlas.labels, ...atlas.templates].filter(Boolean);
  const title = (name) => name[0].toUpperCase() + name.slice(1);
  element("modality").append(...modalities.map(({ name, file }) => h("option", { value: file }, title(name))));
  async function apply() {
    const modality = modalities.find(({ file }) => file === element("modality").value) ?? modalities[0];
    await atlas.fetch(modality);
    stage.display = { modality, opacity: element("opacity").valueAsNumber, outlines: element("outlines").checked };
    stage.redraw();
  }
  for (const control of ["modality", "opacity", "outlines", "beside"].map(element)) {
    const field = control.type === "checkbox" ? "checked" : "value";
    const kept = inAddress().get(control.id);
    if (kept !== null) control[field] = field === "checked" ? kept === "true" : kept;
    control.addEventListener("input", () => apply().catch((error) => toast(error.message)));
    control.addEventListener("change", () => keep(control.id, control[field]));
  }
  stage.display = { modality: modalities[0] };
  await apply();
}

async function start() {
  const id = page.dataset.series;
  const [series, atlas] = await Promise.all([api("GET", `/api/series/${id}`), Atlas.load(id)]);
  const workspace = new Workspace(series);
  const stage = new Stage(workspace, atlas);
  await addDisplayControls(atlas, stage);
  const pointing = {
    tool: () => page.dataset.using,
    hover: (voxel) => showPointer(atlas, voxel),
    inspect: addAtlasPoint(workspace, atlas, stage),
  };
  addTools();
  addGestures(workspace, stage, pointing);
  addLocators(workspace, atlas, pointing);
  addPlaneControls(workspace);
  addStrip(workspace);
  addActions(workspace, stage);
  addVirtualSection(workspace, stage);
  workspace.addEventListener("section", () => keep("section", workspace.section.id));
  const middle = series.sections[series.sections.length >> 1];
  const follow = () => workspace.show(Number(inAddress().get("section") ?? middle.id));
  addEventListener("hashchange", follow);
  follow();
  page.setAttribute("aria-busy", false);
  return { workspace, stage, atlas };
}

/** For tests and benchmarks, which import this module again to reach the page's objects. */
export const started = start();
started.catch((error) => (element("notice").textContent = error.message));
