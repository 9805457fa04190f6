// Calls to the portal's JSON routes, with the browser's login.

/** The name of whoever is logged in, or "". */
export const user = document.body.dataset.user;

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Send `body` (JSON, or a file as it is) and return the answer, or throw an ApiError. */
export async function api(method, address, body) {
  const request = { method, headers: { "X-Requested-With": "teravox" } };
  if (body instanceof Blob) {
    request.body = body;
  } else if (body !== undefined) {
    request.body = JSON.stringify(body);
    request.headers["Content-Type"] = "application/json";
  }
  const response = await fetch(address, request).catch(() => {
    throw new ApiError(0, "The portal does not answer. Check the connection and try again.");
  });
  const answer = await response.json().catch(() => null);
  if (!response.ok) throw new ApiError(response.status, answer?.detail ?? response.statusText);
  return answer;
}
