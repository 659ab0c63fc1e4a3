// Keys that work on every page, and their list.

import { go } from "../lib/route.js";
import { toggleTheme } from "../lib/theme.js";
import { html, useLayoutEffect } from "../lib/view.js";
import { isDialogInUse, tell } from "../ui/dialog.js";
import { chooseAndDeploy } from "./deploy.js";
import { openPalette } from "./palette.js";
import { SECTIONS, sectionLink } from "./sections.js";

/** How long `g` waits for the key of a section. */
const CHORD_MS = 1500;

export function showShortcuts() {
  const shortcuts = [
    ["Jump to anything", "/"],
    ["The same, while typing", "Ctrl", "K"],
    ["Run, send or call", "Ctrl", "Enter"],
    ["Deploy a file", "u"],
    ["Light or dark", "t"],
    ["This list", "?"],
    ["Close a dialog", "Esc"],
    ...SECTIONS.map(({ label, key }) => [label, "g", key]),
  ];
  tell(
    "Keyboard shortcuts",
    html`<dl class="shortcuts">
      ${shortcuts.map(
        ([label, ...keys]) =>
          html`<div>
            <dt>${label}</dt>
            <dd>${keys.map((key) => html`<kbd>${key}</kbd>`)}</dd>
          </div>`,
      )}
    </dl>`,
  );
}

export function useShortcuts() {
  useLayoutEffect(() => {
    let chordEndMs = 0;
    /** @param {KeyboardEvent} event */
    function actionFor({ key, ctrlKey, metaKey, altKey, target, timeStamp }) {
      if (ctrlKey || metaKey || altKey) return key === "k" && !altKey ? openPalette : undefined;
      if (target instanceof Element && target.closest("input, textarea, select, dialog[open]")) return undefined;
      const section = timeStamp < chordEndMs && SECTIONS.find((section) => section.key === key);
      chordEndMs = key === "g" ? timeStamp + CHORD_MS : 0;
      if (section) return () => go(sectionLink(section));
      return { "/": openPalette, "?": showShortcuts, t: toggleTheme, u: chooseAndDeploy }[key];
    }
    /** @param {KeyboardEvent} event */
    function press(event) {
      const action = actionFor(event);
      if (action) event.preventDefault();
      if (!isDialogInUse()) action?.();
    }
    addEventListener("keydown", press);
    return () => removeEventListener("keydown", press);
  }, []);
}
