// The bar on top of every page: search, and logging in and out.

import { api } from "./api.js";
import { suggestTerms } from "./suggest.js";

suggestTerms(document.getElementById("search"), ({ term, spot }) => {
  location.href = spot ? spot.page : `/terms/${term.id}`;
});

document.getElementById("log-in")?.addEventListener("click", (event) => {
  if (location.pathname === "/login") return event.preventDefault();
  const next = location.pathname + location.search + location.hash;
  event.currentTarget.search = new URLSearchParams({ next });
});

document.getElementById("log-out")?.addEventListener("click", async () => {
  await api("DELETE", "/api/session").finally(() => location.reload());
});
