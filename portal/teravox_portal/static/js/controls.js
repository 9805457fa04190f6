// Buttons that several pages have: those that open and close dialogs, and those that import files.

import { api } from "./api.js";
import { toast } from "./dom.js";

const NOTICE = "teravox notice";

for (const button of document.querySelectorAll("[data-open]")) {
  button.addEventListener("click", () => document.getElementById(button.dataset.open).showModal());
}

for (const button of document.querySelectorAll("[data-close]")) {
  button.addEventListener("click", () => button.closest("dialog").close());
}

for (const input of document.querySelectorAll("[data-import]")) {
  input.parentElement.addEventListener("keydown", ({ key }) => key === "Enter" && input.click());
  input.addEventListener("change", async () => {
    try {
      const { added, known } = await api("POST", input.dataset.import, input.files[0]);
      sessionStorage.setItem(NOTICE, `Added ${added}; ${known} were there already.`);
      location.reload();
    } catch (error) {
      input.value = "";
      toast(`Nothing was imported. ${error.message}`, 20_000);
    }
  });
}

if (sessionStorage.getItem(NOTICE)) toast(sessionStorage.getItem(NOTICE));
sessionStorage.removeItem(NOTICE);
