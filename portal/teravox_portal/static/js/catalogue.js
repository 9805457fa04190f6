document.getElementById("filters")?.addEventListener("change", (event) => event.currentTarget.submit());
