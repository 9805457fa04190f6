// The strip of sections, which shows what is verified and what is estimated.

import { h } from "/static/js/dom.js";

const DOUBTFUL = 0.2;

export const STATES = { verified: "Verified", automatic: "Automatic", propagated: "Propagated", changed: "Not stored" };

function mark({ confidence }, state) {
  if (state !== "automatic" || confidence === null) return h("span", { class: "muted" }, { verified: "✓", changed: "●" }[state] ?? "≈");
  return h("span", { class: confidence < DOUBTFUL ? "doubtful" : "muted" }, `${Math.round(100 * confidence)}%`);
}

export function addStrip(workspace) {
  const strip = document.getElementById("strip");
  const buttons = new Map();

  function describe(section) {
    const state = workspace.stateOf(section);
    if (!buttons.has(section.id)) {
      const picture = section.thumbnail
        ? h("img", { class: "picture", loading: "lazy", src: section.thumbnail, alt: "" })
        : h("span", { class: "picture" });
      const onclick = () => workspace.show(section.id);
      buttons.set(section.id, h("button", { type: "button", onclick }, picture, h("span", { class: "caption" })));
    }
    const button = Object.assign(buttons.get(section.id), { className: state, title: `${section.name}: ${STATES[state]}` });
    button.lastChild.replaceChildren(h("strong", {}, section.number), mark(section, state));
    return button;
  }

  const list = () => strip.replaceChildren(...workspace.series.sections.map(describe));
  list();
  workspace.addEventListener("series", list);
  workspace.addEventListener("pose", () => describe(workspace.section));
  workspace.addEventListener("section", () => {
    workspace.series.sections.forEach(describe);
    for (const [id, button] of buttons) button.setAttribute("aria-current", id === workspace.section.id);
    buttons.get(workspace.section.id).scrollIntoView({ block: "nearest", inline: "center" });
  });
}
