import { api } from "/static/js/api.js";
import { onSubmit } from "/static/js/dom.js";

const form = document.getElementById("new-series");
if (form) onSubmit(form, async (fields) => location.assign(`/anchoring/${(await api("POST", "/api/series", fields)).id}`));
