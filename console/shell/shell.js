// What surrounds every page: navigation, the namespace, the user, and notices about the whole console.

import { isReachable } from "../lib/api.js";
import { SLOW_MS, useLoad } from "../lib/load.js";
import { go, link, route } from "../lib/route.js";
import { connect, currentRole, logOut, session } from "../lib/session.js";
import { useStore } from "../lib/store.js";
import { theme, toggleTheme } from "../lib/theme.js";
import { html, useErrorBoundary, useLayoutEffect } from "../lib/view.js";
import { Button } from "../ui/button.js";
import { DialogHost } from "../ui/dialog.js";
import { Field } from "../ui/form.js";
import { Icon } from "../ui/icon.js";
import { Empty, Failure, Notice } from "../ui/states.js";
import { Toasts } from "../ui/toast.js";
import { DropTarget } from "./deploy.js";
import { openPalette } from "./palette.js";
import { SECTIONS, pageFor, pageKey, sectionLink } from "./sections.js";
import { showShortcuts, useShortcuts } from "./shortcuts.js";

const focusPage = () => document.querySelector("main")?.focus({ preventScroll: true });

/** @param {{ names: string[], user?: string }} props */
function Sidebar({ names, user }) {
  const [{ namespace, segments }, shade] = [route.value, useStore(theme)];
  const current = SECTIONS.find(({ id }) => id === (segments[0] ?? ""));
  // In a narrow window the sections are a strip that scrolls.
  useLayoutEffect(
    () =>
      document.querySelector(".sidebar [aria-current=page]")?.scrollIntoView({ block: "nearest", inline: "center" }),
    [current],
  );
  const other = shade === "dark" ? "light" : "dark";
  return html`<aside class="sidebar">
    <a class="brand" href=${link([])}><img src="icon.svg" alt="" width="26" height="26" />Flowstead</a>
    <${Field}
      label="Namespace"
      value=${namespace}
      options=${[...new Set([...names, namespace])]}
      onChange=${(/** @type {string} */ chosen) => go(sectionLink(current ?? SECTIONS[0], chosen))}
    />
    <button class="button jump" aria-label="Jump to" onClick=${openPalette}>
      <${Icon} name="search" /><span>Jump to…</span><kbd>/</kbd>
    </button>
    <nav aria-label="Sections">
      ${SECTIONS.map(
        (section) =>
          html`<a href=${sectionLink(section)} aria-current=${section === current && "page"}>
            <${Icon} name=${section.icon} />${section.label}
          </a>`,
      )}
    </nav>
    <footer>
      ${user && html`<div class="user"><strong>${user}</strong><small>${currentRole() ?? "no role here"}</small></div>`}
      <${Button} iconOnly look="plain" icon=${other} label=${`Switch to ${other}`} run=${toggleTheme} />
      <${Button} iconOnly look="plain" icon="keyboard" label="Keyboard shortcuts" run=${showShortcuts} />
      ${user && html`<${Button} iconOnly look="plain" icon="leave" label="Log out" run=${logOut} />`}
    </footer>
  </aside>`;
}

/** Begins at its top and takes the focus, as a page that was loaded would. @param {{ children: View }} props */
function Page({ children }) {
  const [error, reset] = useErrorBoundary((error) => console.error(error));
  useLayoutEffect(() => {
    scrollTo(0, 0);
    if (!document.activeElement?.closest("main, select")) focusPage();
  }, []);
  return error ? html`<${Failure} error=${error} retry=${reset} />` : children;
}

/** @param {{ names: string[] }} props */
function UnknownNamespace({ names }) {
  const text = names.length
    ? "It does not exist, or you have no role in it. These are open to you:"
    : "You have no role in any namespace. Ask an admin for one.";
  return html`<${Empty} icon="lock" title=${`The namespace ${route.value.namespace} can't be shown`} text=${text}>
    ${names.map((name) => html`<a class="button" href=${link([], {}, name)}>${name}</a>`)}
  <//>`;
}

export function Shell() {
  const [{ namespace, segments }, { namespaces = [], user }] = [useStore(route), useStore(session)];
  const [names, isOnline] = [namespaces.map(({ name }) => name), useStore(isReachable)];
  const home = names.includes("default") ? "default" : (names[0] ?? "default");
  useLoad(connect, [namespace], SLOW_MS);
  useShortcuts();
  useLayoutEffect(() => void (namespace || go(link([], {}, home), { replace: true })), [namespace]);
  if (!namespace) return null;
  return html`<div class="shell">
    <button class="button skip" onClick=${focusPage}>Skip to the page</button>
    <${Sidebar} names=${names} user=${user} />
    <main tabindex="-1">
      ${!isOnline && html`<${Notice} isStale>The server does not answer, so this page may be out of date. Check that it is running; the console reconnects by itself.<//>`}
      ${
        currentRole() === "reader" &&
        html`<${Notice} tone="quiet"
          >${`You are a reader in ${namespace}: you can look, query and call. To change things, ask an admin for the role writer.`}<//
        >`
      }
      <${Page} key=${`${namespace}/${pageKey(segments)}`}>
        ${names.includes(namespace) ? pageFor(segments) : html`<${UnknownNamespace} names=${names} />`}
      <//>
    </main>
    <${DropTarget} /><${DialogHost} /><${Toasts} />
  </div>`;
}
