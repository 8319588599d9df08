/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function element(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/** @returns {Promise<void>} */
async function show() {
  /** @type {{app_received: Record<string, string>}} */
  const { app_received: received } = await (await fetch("/received")).json();
  const cookie = document.cookie.split("; ").find((pair) => pair.startsWith("reftoken="));
  const lines = Object.entries(received).map(([name, value]) => `${name}: ${value}`);
  const token = received["reftoken-real-token"];
  element("browser").textContent = cookie ? `cookie: ${cookie}` : "No cookie.";
  element("app").textContent = lines.join("\n") || "No token.";
  element("status").textContent = token ? `Logged in as ${JSON.parse(token).sub}` : "Logged out";
}

/**
 * @param {string} path
 * @param {URLSearchParams} body
 * @returns {Promise<void>}
 */
async function post(path, body) {
  try {
    const response = await fetch(path, { method: "POST", body });
    await show();
    if (!response.ok) element("status").textContent = `That failed with ${response.status}.`;
  } catch {
    element("status").textContent = "The demo has stopped.";
  }
}

element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const user = /** @type {HTMLInputElement} */ (element("user")).value;
  post("/login", new URLSearchParams({ user, cookie: "1" }));
});
element("logout").addEventListener("click", () => post("/logout", new URLSearchParams()));
await show();
export {};
