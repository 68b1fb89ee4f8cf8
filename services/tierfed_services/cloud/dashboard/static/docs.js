// Starts Swagger UI, signed in with the dashboard's token if there is one.

import { token } from "./token.js";

const dark = matchMedia("(prefers-color-scheme: dark)");
const followTheme = () => document.documentElement.classList.toggle("dark-mode", dark.matches);
dark.addEventListener("change", followTheme);
followTheme();

// Beside this page, which a proxy may have put under a prefix.
const root = new URL(".", location.href);
const browser = SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#browser",
  // Otherwise it shows the description to a validator on the internet.
  validatorUrl: null,
  defaultModelsExpandDepth: 0,
  onComplete: () => token() && browser.preauthorizeApiKey("operator", token()),
  requestInterceptor(request) {
    const url = new URL(request.url, root);
    if (!url.href.startsWith(root.href)) request.url = root + url.pathname.slice(1) + url.search;
    return request;
  },
});
