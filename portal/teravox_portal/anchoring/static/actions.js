// The buttons and keys that store, clear, undo and act on the whole series.

import { user } from "/static/js/api.js";
import { toast } from "/static/js/dom.js";
import { STATES } from "./strip.js";

const element = (id) => document.getElementById(id);

let queue = Promise.resolve();

/** One after the other, since each changes the version that the next must name. */
function attempt(action) {
  queue = queue.then(action).catch((error) => toast(error.message));
}

export function addActions(workspace, stage) {
  const address = `/api/series/${workspace.series.id}`;
  const clicks = {
    store: () => workspace.store(),
    clear: () => workspace.clear(),
    undo: () => workspace.step(-1),
    redo: () => workspace.step(1),
    forget: () => workspace.request("DELETE", `${address}/estimates`),
    automatic: () => anchorAutomatically(workspace, stage),
  };
  for (const [id, action] of Object.entries(clicks)) element(id).addEventListener("click", () => attempt(action));
  element("number").addEventListener("change", ({ target: { valueAsNumber } }) => attempt(() => workspace.renumber(valueAsNumber)));
  element("import").addEventListener("click", () => element("import-file").click());
  element("import-file").addEventListener("change", ({ target }) => {
    const [file] = target.files;
    target.value = "";
    attempt(() => workspace.request("POST", `${address}/descriptor`, file));
  });
  element("export").addEventListener("click", ({ target }) => {
    const changed = workspace.series.sections.filter((one) => workspace.stateOf(one) === "changed");
    if (target.href && changed.length) toast(`Changes that are not stored are left out: sections ${changed.map((one) => one.number).join(", ")}.`);
  });
  for (const control of document.querySelectorAll("[data-writes]")) control.disabled = !user;
  workspace.addEventListener("pose", () => describe(workspace));
  document.addEventListener("keydown", (event) => onKey(workspace, event));
  document.addEventListener("click", ({ target }) => {
    for (const menu of document.querySelectorAll("#anchoring .menu")) if (!menu.firstElementChild.contains(target)) menu.open = false;
  });
}

async function anchorAutomatically(workspace, stage) {
  const { templates } = stage.overlay.atlas;
  const modality = (templates.includes(stage.display.modality) ? stage.display.modality : templates[0])?.name ?? "template";
  element("notice").textContent = "Anchoring the series. This takes up to a minute…";
  try {
    await workspace.request("POST", `/api/series/${workspace.series.id}/estimates?${new URLSearchParams({ modality })}`);
  } finally {
    element("notice").textContent = "";
  }
}

function describe(workspace) {
  const { section } = workspace;
  const state = workspace.stateOf(section);
  const confidence = state === "automatic" && section.confidence !== null ? `, ${Math.round(100 * section.confidence)}%` : "";
  element("name").textContent = section.name;
  element("number").value = section.number;
  Object.assign(element("state"), { className: `chip push ${state}`, textContent: STATES[state] + confidence });
  element("store").disabled = !user || state === "verified";
  element("clear").disabled = section.status === "verified" ? !user : state !== "changed";
  element("undo").disabled = !workspace.canStep(-1);
  element("redo").disabled = !workspace.canStep(1);
}

function onKey(workspace, event) {
  if (event.target.matches("input, select, textarea") || event.altKey) return;
  const key = event.key.toLowerCase();
  const { sections } = workspace.series;
  const neighbour = sections[sections.indexOf(workspace.section) + { arrowleft: -1, arrowright: 1 }[key]];
  if (event.ctrlKey || event.metaKey) {
    if (key !== "z" && key !== "y") return;
    element(key === "y" || event.shiftKey ? "redo" : "undo").click();
  } else if (neighbour) {
    workspace.show(neighbour.id);
  } else if (key === "enter" && !event.target.matches("a, button, summary")) {
    element("store").click();
  } else {
    return element("tools").children[Number(key) - 1]?.click();
  }
  event.preventDefault();
}
