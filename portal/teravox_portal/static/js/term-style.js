// How a term is shown wherever it appears.

import { h } from "./dom.js";

export const colourOf = (term) => term.colour ?? "#ffd54a";

export const swatch = (term) => h("span", { class: "swatch", style: `background: ${colourOf(term)}` });

export const nameOf = (term) =>
  h("span", { class: "name" }, term.acronym && h("b", {}, `${term.acronym} `), term.name);
