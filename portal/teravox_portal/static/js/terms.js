// The tree of terms, and the dialog that adds or edits one.

import { api } from "./api.js";
import "./controls.js";
import { counted, h, onSubmit, toast } from "./dom.js";
import { suggestTerms } from "./suggest.js";
import { colourOf, nameOf, swatch } from "./term-style.js";

const OPEN_LEVELS = 2;

async function fillTree(holder, parent, level) {
  const terms = await api("GET", parent ? `/api/terms?parent=${parent}` : "/api/terms");
  const open = level < OPEN_LEVELS && terms.length <= 8;
  holder.replaceChildren(...terms.map((term) => branch(term, level, open)));
}

function branch(term, level, open) {
  const line = [
    swatch(term),
    h("a", { href: `/terms/${term.id}` }, nameOf(term)),
    term.labels > 0 && h("span", { class: "muted small" }, counted(term.labels, "label")),
  ];
  if (!term.children) return h("p", {}, line);
  const parts = h("div");
  const ontoggle = () => parts.hasChildNodes() || fillTree(parts, term.id, level + 1);
  return h("details", { open, ontoggle }, h("summary", {}, line), parts);
}

function linksIn(text) {
  const lines = text.split("\n").filter((line) => line.trim());
  return lines.map((line) => {
    const words = line.trim().split(/\s+/);
    const url = words.pop();
    return { title: words.join(" ") || url.slice(0, 300), url };
  });
}

function setUpDialog(form, term) {
  let parent = term?.ancestors.at(-1);
  const field = (name) => form.elements.namedItem(name);
  if (term) {
    field("name").value = term.name;
    field("acronym").value = term.acronym;
    field("parent").value = parent?.name ?? "";
    field("colour").value = colourOf(term);
    field("links").value = term.links.map(({ title, url }) => `${title} ${url}`).join("\n");
  }
  suggestTerms(field("parent"), (hit) => {
    parent = hit.term;
    field("parent").value = parent.name;
  });
  onSubmit(form, async ({ parent: typed, links, ...rest }) => {
    if (typed && typed !== parent?.name) throw new Error("Choose the parent from the list.");
    const body = { ...rest, parent_id: typed ? parent.id : null, links: linksIn(links) };
    const saved = await (term
      ? api("PUT", `/api/terms/${term.id}`, { ...body, version: term.version })
      : api("POST", "/api/terms", body));
    location.href = `/terms/${saved.id}`;
  });
}

const term = JSON.parse(document.querySelector("main").dataset.term ?? "null");
const tree = document.getElementById("tree");
if (tree) fillTree(tree, null, 0).catch((error) => toast(error.message));
setUpDialog(document.querySelector("#term-dialog form"), term);

document.getElementById("remove-term")?.addEventListener("click", () => {
  if (!confirm(`Delete the term ${term.name}?`)) return;
  api("DELETE", `/api/terms/${term.id}?version=${term.version}`).then(
    () => (location.href = "/terms"),
    (error) => toast(error.message),
  );
});
