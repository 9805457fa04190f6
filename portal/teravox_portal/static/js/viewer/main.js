// The slide viewer: its parts, and what the mouse and the keys do.

import { toast } from "../dom.js";
import { showCells } from "./cells.js";
import { Editor } from "./editor.js";
import { Labels } from "./labels.js";
import { Menu } from "./menu.js";
import { followUrlState, readUrlState, writeUrlState } from "./url-state.js";
import { openStage } from "./stage.js";
import { Tools } from "./tools.js";

const BUTTON_KEYS = {
  PageUp: "#previous",
  PageDown: "#next",
  Home: "#whole",
  l: "#show-labels",
  r: "[data-tool=ruler]",
  p: "[data-tool=Point]",
  a: "[data-tool=Polygon]",
};

const slide = JSON.parse(document.getElementById("viewer").dataset.slide);
const map = openStage(slide);
followUrlState(map, slide);
const labels = new Labels(map, slide, visit);
const editor = new Editor(map, slide, labels);
const menu = new Menu(map, slide, labels, editor);
const tools = new Tools(map, slide, (shape) => editor.add(shape));
if (slide.cells) showCells(map, slide);

function visit(label) {
  labels.goTo(label);
  if (!editor.isOpen) menu.open(map.getView().getCenter(), label);
}

function visitLinkedLabel() {
  const id = readUrlState().get("label");
  if (id === null) return;
  writeUrlState({ label: null });
  const label = labels.byId(id);
  if (label) visit(label);
  else toast("That label is no longer on this slide.");
}

const isBusy = () => tools.active || editor.isOpen;

map.on("click", ({ pixel, coordinate }) => {
  const label = !isBusy() && labels.at(pixel);
  if (label) menu.open(coordinate, label);
  else menu.close();
});
map.getViewport().addEventListener("contextmenu", (event) => {
  event.preventDefault();
  if (!isBusy()) menu.open(map.getEventCoordinate(event), labels.at(map.getEventPixel(event)));
});
map.on("pointermove", ({ pixel, dragging }) => {
  if (!dragging) map.getTargetElement().classList.toggle("over-label", Boolean(labels.at(pixel)));
});
map.getView().on(["change:center", "change:resolution"], () => menu.close());

addEventListener("keydown", (event) => {
  if (event.key === "Escape") {
    menu.close();
    editor.close();
    tools.choose(null);
  }
  const isTyping = event.target.matches("input:not([type=checkbox]), textarea, select");
  const button = document.querySelector(BUTTON_KEYS[event.key] ?? "none");
  if (button && !isTyping && !event.ctrlKey && !event.metaKey && !event.altKey) {
    event.preventDefault();
    button.click();
  }
});

const loadLabels = () => labels.load().then(visitLinkedLabel, (error) => toast(error.message));
addEventListener("hashchange", loadLabels);
map.getTargetElement().focus();
loadLabels();
