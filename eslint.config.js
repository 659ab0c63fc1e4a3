import js from "@eslint/js";

const globals = { console: "readonly", atob: "readonly", btoa: "readonly" };

export default [
  { ignores: ["target"] },
  js.configs.recommended,
  { languageOptions: { globals }, rules: { "no-unused-vars": ["error", { argsIgnorePattern: "^_" }] } },
];
