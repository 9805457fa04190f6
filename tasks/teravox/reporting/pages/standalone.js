// Lets the Neuroglancer client of the Python package run from plain files.

// It waits for a Python server, with a banner, until this stream opens.
window.EventSource = class {
  constructor() {
    setTimeout(() => this.onopen?.());
  }
  close() {}
};

// Links in the report say {public}, so that the folder works wherever it is put.
{
  const home = location.href.split("#")[0].replace(/\/v\/[^/]+\/[^/]*$/, "");
  const hash = location.hash.replaceAll("%7Bpublic%7D", encodeURIComponent(home));
  // With no state in the address, the client would send its state to that server.
  history.replaceState(null, "", hash || "#!{}");
}
