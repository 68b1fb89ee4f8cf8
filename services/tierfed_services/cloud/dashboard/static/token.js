// Keeps the operator's token: for this tab, or on request for this browser.

const KEY = `tierfed-token ${new URL(".", location.href).pathname}`;

// A browser that blocks storage throws at the very mention of it.
function stored(place, use) {
  try {
    return use(window[place]);
  } catch {
    return null;
  }
}

const read = (storage) => storage.getItem(KEY);
let current = stored("sessionStorage", read) ?? stored("localStorage", read);

export const token = () => current;

export function keepToken(value, { remember = false } = {}) {
  current = value;
  stored("sessionStorage", (storage) => storage.setItem(KEY, value));
  if (remember) stored("localStorage", (storage) => storage.setItem(KEY, value));
}

export function forgetToken() {
  current = null;
  for (const place of ["sessionStorage", "localStorage"]) {
    stored(place, (storage) => storage.removeItem(KEY));
  }
}

/** Takes `#token=...` out of the address bar and the tab's history. Says whether it was there. */
export function takeTokenFromAddress() {
  const parts = location.hash.slice(1).split("&");
  const given = parts.find((part) => part.startsWith("token="));
  if (!given) return false;
  // In a fragment "+" is not a space.
  keepToken(new URLSearchParams(given.replaceAll("+", "%2B")).get("token"));
  const rest = parts.filter((part) => part !== given).join("&");
  history.replaceState(null, "", location.pathname + location.search + (rest && `#${rest}`));
  return true;
}
