// The frame of a page: its heading, cards, tabs and figures.

import { route } from "../lib/route.js";
import { classes, html, useEffect } from "../lib/view.js";
import { Sparkline } from "./chart.js";
import { Icon } from "./icon.js";

/** @param {{ title: string, parent?: [label: string, href: string], about?: View, badge?: View, children?: View }} props */
export function Heading({ title, parent, about, badge, children }) {
  useEffect(() => void (document.title = `${title} · ${route.value.namespace} · Flowstead`), [title]);
  return html`<header class="heading">
    <div>
      ${parent && html`<a class="parent" href=${parent[1]}><${Icon} name="previous" />${parent[0]}</a>`}
      <div class="row">
        <h1>${title}</h1>
        ${badge}
      </div>
      ${about && html`<p class="muted">${about}</p>`}
    </div>
    <div class="row">${children}</div>
  </header>`;
}

/** @param {{ title?: string, tools?: View, padded?: boolean, children: View }} props */
export const Card = ({ title, tools, padded, children }) =>
  html`<section class="card" aria-label=${title}>
    ${
      title &&
      html`<header>
        <h2>${title}</h2>
        <div class="row">${tools}</div>
      </header>`
    }
    ${padded ? html`<div class="stack padded">${children}</div>` : children}
  </section>`;

/** @typedef {{ id: string, label: string, href: string, alarm?: string }} Tab */

/** Each tab is a link, so it can be shared. @param {{ label: string, tabs: Tab[], current: string }} props */
export const Tabs = ({ label, tabs, current }) =>
  html`<nav class="tabs" aria-label=${label}>
    ${tabs.map(
      (tab) =>
        html`<a key=${tab.id} href=${tab.href} aria-current=${tab.id === current}>
          ${tab.label}${tab.alarm && html`<span class="chip bad">${tab.alarm}</span>`}
        </a>`,
    )}
  </nav>`;

/** @param {{ label: string, value: string, note?: string, tone?: Tone, trend?: number[] }} props */
export const Figure = ({ label, value, note, tone, trend }) =>
  html`<div class=${classes("card figure", tone)} role="group" aria-label=${label}>
    <span class="muted">${label}</span>
    <div class="row nowrap between"><strong>${value}</strong>${trend && html`<${Sparkline} values=${trend} />`}</div>
    ${note && html`<small>${note}</small>`}
  </div>`;

/** @param {{ icon: string, href: string, label: string, note?: string }} props */
export const Reference = ({ icon, href, label, note }) =>
  html`<a class="reference" href=${href}>
    <${Icon} name=${icon} /><span>${label}${note && html`<small>${note}</small>`}</span>
  </a>`;

/** @param {{ items: string[] }} props */
export const Chips = ({ items }) =>
  html`<span class="row tight">${items.map((item) => html`<span class="chip" title=${item}>${item}</span>`)}</span>`;
