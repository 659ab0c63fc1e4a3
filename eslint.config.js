import js from "@eslint/js";
import environments from "globals";

const globals = { console: "readonly", atob: "readonly", btoa: "readonly" };

export default [
  { ignores: ["target", "console/vendor"] },
  js.configs.recommended,
  { languageOptions: { globals }, rules: { "no-unused-vars": ["error", { argsIgnorePattern: "^_" }] } },
  { files: ["console/**"], languageOptions: { globals: environments.browser } },
  // The tests pass functions to the browser.
  { files: ["tests/console/**"], languageOptions: { globals: { ...environments.node, ...environments.browser } } },
];
