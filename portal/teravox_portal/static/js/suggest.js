// A list of matching terms under a text field, for the mouse and the arrow keys.

import { api } from "./api.js";
import { counted, h } from "./dom.js";

const PAUSE_MS = 120;

/** Call `choose(hit)` with the result of /api/search that the user picks. */
export function suggestTerms(input, choose) {
  const list = h("ul", { class: "suggestions", role: "listbox", hidden: true });
  input.after(list);
  input.setAttribute("role", "combobox");
  let hits = [];
  let active = -1;
  let timer;

  function show(found) {
    hits = found;
    active = -1;
    list.replaceChildren(...hits.map(option));
    list.hidden = hits.length === 0;
    input.setAttribute("aria-expanded", !list.hidden);
  }

  function pick(hit, event) {
    event.preventDefault();
    show([]);
    choose(hit);
  }

  function option(hit) {
    return h(
      "li",
      { role: "option", onmousedown: (event) => pick(hit, event) },
      hit.term.acronym && h("b", {}, hit.term.acronym),
      h("span", {}, hit.term.name),
      h("span", { class: "muted small" }, counted(hit.labels, "label")),
    );
  }

  async function search() {
    const typed = input.value;
    const query = new URLSearchParams({ q: typed, limit: 8 });
    const found = await api("GET", `/api/search?${query}`).catch(() => []);
    if (input.value === typed && document.activeElement === input) show(found);
  }

  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(search, PAUSE_MS);
  });
  input.addEventListener("blur", () => show([]));
  input.addEventListener("keydown", (event) => {
    if (list.hidden) return;
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      active = Math.max(0, Math.min(hits.length - 1, active + step));
      [...list.children].forEach((item, i) => item.setAttribute("aria-selected", i === active));
    } else if (event.key === "Enter" && active >= 0) {
      pick(hits[active], event);
    } else if (event.key === "Escape") {
      event.stopPropagation();
      show([]);
    }
  });
}
