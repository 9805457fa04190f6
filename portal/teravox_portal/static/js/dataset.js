import { api } from "./api.js";
import "./controls.js";
import { onSubmit } from "./dom.js";

const dialog = document.getElementById("facts");

onSubmit(dialog.querySelector("form"), async (facts) => {
  await api("PATCH", dialog.dataset.address, { ...facts, version: Number(dialog.dataset.version) });
  location.reload();
});
