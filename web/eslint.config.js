import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["page/pkg"] },
  js.configs.recommended,
  { languageOptions: { globals: { ...globals.browser, ...globals.worker } } },
  { files: ["*.js"], languageOptions: { globals: globals.node } },
  // What a file says of itself must stay text.
  { rules: { "no-restricted-properties": ["error", { property: "innerHTML" }, { property: "insertAdjacentHTML" }] } },
];
