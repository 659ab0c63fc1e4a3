// Light or dark: as the system has it, unless the user has chosen.

import { Store, savedStore } from "./store.js";

const system = matchMedia("(prefers-color-scheme: dark)");
const chosen = savedStore("theme");
export const theme = new Store("light");

const systemTheme = () => (system.matches ? "dark" : "light");

function apply() {
  document.documentElement.dataset.theme = chosen.value || systemTheme();
  theme.set(chosen.value || systemTheme());
}

/** Switches the theme. Choosing the system's own theme goes back to following the system. */
export function toggleTheme() {
  const other = theme.value === "dark" ? "light" : "dark";
  chosen.set(other === systemTheme() ? "" : other);
}

system.addEventListener("change", apply);
chosen.subscribe(apply);
apply();
