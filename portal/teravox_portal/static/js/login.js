import { api } from "./api.js";
import { onSubmit } from "./dom.js";

onSubmit(document.getElementById("login"), async ({ user, password }) => {
  await api("POST", "/api/session", { name: user, password });
  const next = new URL(new URLSearchParams(location.search).get("next") ?? "/", location.href);
  // A redirect to this page keeps the fragment, which holds a slide's view.
  next.hash ||= location.hash;
  location.href = next.origin === location.origin ? next : "/";
});
