// Building elements. Strings always become text nodes, so users' text is never read as markup.

/** h("a", { href, onclick }, "text", child): `on…` keys are listeners, the rest attributes. */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const counted = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

let toastTimer;

/** Show a line at the foot of the page for a few seconds. */
export function toast(message, milliseconds = 6000) {
  const line = document.getElementById("toast");
  line.textContent = message;
  line.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (line.hidden = true), milliseconds);
}

/** Run `save` when the form is sent, and show what went wrong in its `.problem`. */
export function onSubmit(form, save) {
  const problem = form.querySelector(".problem");
  let busy = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    problem.hidden = true;
    try {
      await save(Object.fromEntries(new FormData(form)));
    } catch (error) {
      problem.textContent = error.message;
      problem.hidden = false;
    } finally {
      busy = false;
    }
  });
}
